//! The site's tables, and their rows at the start.

use identity_cache::capture::Table;

pub const USERS: i32 = 920;
pub const STORIES: i32 = 4000;
pub const COMMENTS: i32 = 12_000;

/// A vote on a comment also names the comment's story. Low ids are the popular ones, and have more comments and votes.
pub const SCRIPT: &str = "
    CREATE TABLE users (id serial PRIMARY KEY, name text UNIQUE, karma int NOT NULL DEFAULT 0);
    CREATE TABLE tags (id serial PRIMARY KEY, tag text UNIQUE);
    CREATE TABLE stories (id serial PRIMARY KEY, short_id int UNIQUE, user_id int REFERENCES users, title text,
      merged_story_id int REFERENCES stories, hotness float8, score int NOT NULL DEFAULT 0, comments int NOT NULL DEFAULT 0);
    CREATE TABLE taggings (id serial PRIMARY KEY, story_id int REFERENCES stories, tag_id int REFERENCES tags);
    CREATE TABLE comments (id serial PRIMARY KEY, story_id int REFERENCES stories, user_id int REFERENCES users,
      comment text, score int NOT NULL DEFAULT 0);
    CREATE TABLE votes (id serial PRIMARY KEY, user_id int REFERENCES users, story_id int REFERENCES stories,
      comment_id int REFERENCES comments, vote int);
    CREATE TABLE hidden_stories (id serial PRIMARY KEY, user_id int REFERENCES users, story_id int REFERENCES stories,
      UNIQUE (user_id, story_id));
    CREATE TABLE tag_filters (id serial PRIMARY KEY, user_id int REFERENCES users, tag_id int REFERENCES tags);
    CREATE TABLE read_ribbons (id serial PRIMARY KEY, user_id int REFERENCES users, story_id int REFERENCES stories,
      visits int, UNIQUE (user_id, story_id));
    CREATE INDEX ON stories (hotness); CREATE INDEX ON stories (user_id); CREATE INDEX ON stories (merged_story_id);
    CREATE INDEX ON taggings (story_id); CREATE INDEX ON comments (story_id); CREATE INDEX ON votes (story_id);
    CREATE INDEX ON votes (comment_id); CREATE INDEX ON votes (user_id, story_id);

    CREATE VIEW story_scores AS SELECT story_id, sum(vote) AS score FROM votes WHERE comment_id IS NULL GROUP BY story_id;
    CREATE VIEW comment_scores AS SELECT comment_id, sum(vote) AS score FROM votes GROUP BY comment_id;
    CREATE VIEW story_totals AS
      SELECT s.id, s.short_id, s.user_id, s.title, v.score, (SELECT count(*) FROM comments c WHERE c.story_id = s.id) AS comments
      FROM stories s LEFT JOIN story_scores v ON v.story_id = s.id;
    CREATE VIEW user_karma AS
      SELECT s.user_id, sum(v.vote) AS karma FROM stories s JOIN votes v ON v.story_id = s.id AND v.comment_id IS NULL
      GROUP BY s.user_id;

    SELECT setseed(0);
    INSERT INTO users (name) SELECT 'user ' || n FROM generate_series(1, 920) n;
    INSERT INTO tags (tag) SELECT 'tag ' || n FROM generate_series(1, 40) n;
    INSERT INTO stories (short_id, user_id, title, hotness)
      SELECT n, ceil(920 * random() ^ 2), 'story ' || n, n FROM generate_series(1, 4000) n;
    INSERT INTO taggings (story_id, tag_id) SELECT id, ceil(40 * random()) FROM stories;
    INSERT INTO comments (story_id, user_id, comment)
      SELECT ceil(4000 * random() ^ 1.5), ceil(920 * random() ^ 2), 'comment ' || n FROM generate_series(1, 12000) n;
    INSERT INTO votes (user_id, story_id, vote) SELECT user_id, id, 1 FROM stories;
    INSERT INTO votes (user_id, story_id, comment_id, vote) SELECT user_id, story_id, id, 1 FROM comments;
    INSERT INTO hidden_stories (user_id, story_id) SELECT n, n FROM generate_series(1, 100) n;
    INSERT INTO tag_filters (user_id, tag_id) SELECT n, n % 40 + 1 FROM generate_series(1, 100) n;
    ANALYZE users, tags, stories, taggings, comments, votes, hidden_stories, tag_filters, read_ribbons";

/// The one key that is named is an index of the site's which is not unique.
pub fn tables() -> impl Iterator<Item = Table> {
    let plain = ["users", "tags", "stories", "taggings", "comments", "hidden_stories", "tag_filters", "read_ribbons"];
    plain.map(Table::new).into_iter().chain([Table::new("votes").key(["user_id", "story_id"])])
}
