CREATE TABLE artist (artist_id INTEGER PRIMARY KEY, name VARCHAR(120));
CREATE TABLE album (album_id INTEGER PRIMARY KEY, title VARCHAR(160) NOT NULL, artist_id INTEGER NOT NULL REFERENCES artist);
CREATE TABLE track (
    track_id INTEGER PRIMARY KEY, name VARCHAR(200) NOT NULL, album_id INTEGER REFERENCES album,
    media_type_id INTEGER NOT NULL, genre_id INTEGER, composer VARCHAR(220), milliseconds INTEGER NOT NULL,
    bytes INTEGER, unit_price NUMERIC(10, 2) NOT NULL
);
CREATE TABLE playlist (playlist_id INTEGER PRIMARY KEY, name VARCHAR(120));
CREATE TABLE playlist_track (
    playlist_id INTEGER REFERENCES playlist, track_id INTEGER REFERENCES track, PRIMARY KEY (playlist_id, track_id)
);
CREATE TABLE employee (employee_id INTEGER PRIMARY KEY, last_name VARCHAR(20) NOT NULL, reports_to INTEGER REFERENCES employee);
CREATE INDEX ON album (artist_id);
CREATE INDEX ON track (album_id);

INSERT INTO artist SELECT n, 'The artist number ' || n FROM generate_series(1, 275) n;
-- As in Chinook, a quarter of the artists have no album and a few have many.
INSERT INTO album SELECT n, 'The album that is number ' || n, CASE WHEN n <= 204 THEN n ELSE n % 40 + 1 END
FROM generate_series(1, 347) n;
INSERT INTO track
SELECT n, 'Track number ' || n, (n - 1) * 347 / 3503 + 1, n % 5 + 1, n % 25 + 1,
       CASE WHEN n % 4 > 0 THEN 'A composer, and another ' || n % 850 END, 120000 + n * 97, 4000000 + n * 1999,
       CASE WHEN n % 16 = 0 THEN 1.99 ELSE 0.99 END
FROM generate_series(1, 3503) n;
INSERT INTO playlist SELECT n, 'Playlist ' || n FROM generate_series(1, 18) n;
INSERT INTO playlist_track SELECT p, t FROM generate_series(1, 18) p, generate_series(1, 3503) t WHERE p <> 2 AND t % p = 0;
INSERT INTO employee SELECT n, 'Employee ' || n, nullif(n / 2, 0) FROM generate_series(1, 8) n;
