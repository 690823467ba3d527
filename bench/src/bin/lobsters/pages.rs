//! The site's pages, and how often each is visited.

use identity_cache_bench::{Result, skewed};

use crate::Bind::{Many, One};
use crate::schema::{COMMENTS, STORIES, USERS};
use crate::{Site, Totals};

pub struct Visitors {
    random: fastrand::Rng,
    last_story: i32,
}

impl Visitors {
    pub fn new(seed: u64) -> Self {
        Self { random: fastrand::Rng::with_seed(seed), last_story: STORIES }
    }

    /// Half of those who only read are logged in.
    pub fn visit(&mut self, site: &mut Site) -> Result {
        let [user, other] = [(); 2].map(|()| skewed(&mut self.random, USERS));
        let (story, comment) = (skewed(&mut self.random, STORIES), skewed(&mut self.random, COMMENTS));
        let reader = self.random.bool().then_some(user);
        match self.random.u16(..1000) {
            ..558 => story_page(site, story, reader),
            558..859 => list(site, "hottest stories", "SELECT id FROM stories ORDER BY hotness, id LIMIT 25", reader),
            859..926 => profile(site, other),
            926..973 => newest_comments(site),
            973..983 => list(site, "newest stories", "SELECT id FROM stories ORDER BY id DESC LIMIT 25", reader),
            983..990 => vote_on_comment(site, comment, user),
            990..995 => vote_on_story(site, story, user),
            995..999 => add_comment(site, story, user),
            _ => {
                self.last_story += 1;
                submit(site, self.last_story, user)
            }
        }
    }
}

fn story_page(site: &mut Site, short_id: i32, reader: Option<i32>) -> Result {
    let (story, comments) = match site.totals {
        Totals::Stored => (
            "SELECT s.id, s.title, s.score, s.comments, u.name, u.karma FROM stories s JOIN users u ON u.id = s.user_id
             WHERE s.short_id = $1",
            "SELECT c.id, c.comment, c.score, u.name FROM comments c JOIN users u ON u.id = c.user_id
             WHERE c.story_id = $1 ORDER BY c.score DESC, c.id",
        ),
        Totals::Joined => (
            "SELECT s.id, s.title, s.score, s.comments, u.name FROM story_totals s JOIN users u ON u.id = s.user_id
             WHERE s.short_id = $1",
            "SELECT c.id, c.comment, v.score, u.name FROM comments c JOIN users u ON u.id = c.user_id
             LEFT JOIN (SELECT comment_id, sum(vote) AS score FROM votes WHERE story_id = $1 GROUP BY comment_id) v
               ON v.comment_id = c.id
             WHERE c.story_id = $1 ORDER BY v.score DESC, c.id",
        ),
    };
    let id = *site.read("story", story, &[One(short_id)])?.first().ok_or("no such story")?;
    site.read("comments of a story", comments, &[One(id)])?;
    site.read("merged stories", "SELECT id FROM stories WHERE merged_story_id = $1 ORDER BY id", &[One(id)])?;
    tags_of(site, vec![id])?;
    let Some(user) = reader else { return Ok(()) };
    marks_of_reader(site, user, vec![id])?;
    site.read(
        "ribbon",
        "SELECT id, visits FROM read_ribbons WHERE user_id = $1 AND story_id = $2",
        &[One(user), One(id)],
    )?;
    let visit = "INSERT INTO read_ribbons (user_id, story_id, visits) VALUES ($1, $2, 1)
        ON CONFLICT (user_id, story_id) DO UPDATE SET visits = read_ribbons.visits + 1";
    site.write(visit, &[user, id])
}

fn list(site: &mut Site, name: &'static str, sql: &str, reader: Option<i32>) -> Result {
    let ids = site.read(name, sql, &[])?;
    let stories = if site.totals == Totals::Stored { "stories" } else { "story_totals" };
    let listed = format!(
        "SELECT s.id, s.title, s.score, s.comments, u.name FROM {stories} s JOIN users u ON u.id = s.user_id
         WHERE s.id = ANY($1) ORDER BY s.id"
    );
    site.read("listed stories", &listed, &[Many(ids.clone())])?;
    tags_of(site, ids.clone())?;
    let Some(user) = reader else { return Ok(()) };
    site.read("tag filters", "SELECT tag_id FROM tag_filters WHERE user_id = $1 ORDER BY 1", &[One(user)])?;
    marks_of_reader(site, user, ids)
}

fn tags_of(site: &mut Site, stories: Vec<i32>) -> Result {
    let sql = "SELECT g.story_id, t.tag FROM taggings g JOIN tags t ON t.id = g.tag_id WHERE g.story_id = ANY($1) ORDER BY 1, 2";
    site.read("tags", sql, &[Many(stories)]).map(drop)
}

/// What the reader has voted on, and has hidden.
fn marks_of_reader(site: &mut Site, user: i32, stories: Vec<i32>) -> Result {
    let binds = [One(user), Many(stories)];
    site.read(
        "own votes",
        "SELECT id, comment_id, vote FROM votes WHERE user_id = $1 AND story_id = ANY($2) ORDER BY 1",
        &binds,
    )?;
    site.read(
        "hidden stories",
        "SELECT story_id FROM hidden_stories WHERE user_id = $1 AND story_id = ANY($2) ORDER BY 1",
        &binds,
    )
    .map(drop)
}

fn profile(site: &mut Site, user: i32) -> Result {
    let sql = match site.totals {
        Totals::Stored => "SELECT id, name, karma FROM users WHERE id = $1",
        Totals::Joined => {
            "SELECT u.id, u.name, k.karma FROM users u LEFT JOIN user_karma k ON k.user_id = u.id WHERE u.id = $1"
        }
    };
    site.read("user", sql, &[One(user)])?;
    let favourite = "SELECT t.id, t.tag, count(*) FROM stories s JOIN taggings g ON g.story_id = s.id JOIN tags t ON t.id = g.tag_id
        WHERE s.user_id = $1 GROUP BY t.id ORDER BY 3 DESC, 1 LIMIT 1";
    site.read("most used tag", favourite, &[One(user)]).map(drop)
}

fn newest_comments(site: &mut Site) -> Result {
    let ids = site.read("newest comments", "SELECT id FROM comments ORDER BY id DESC LIMIT 40", &[])?;
    let score = if site.totals == Totals::Stored {
        "c.score"
    } else {
        "(SELECT score FROM comment_scores v WHERE v.comment_id = c.id)"
    };
    let listed = format!(
        "SELECT c.id, c.comment, {score}, s.title, u.name, author.name FROM comments c JOIN stories s ON s.id = c.story_id
         JOIN users u ON u.id = c.user_id JOIN users author ON author.id = s.user_id WHERE c.id = ANY($1) ORDER BY c.id"
    );
    site.read("listed comments", &listed, &[Many(ids)]).map(drop)
}

fn vote_on_story(site: &mut Site, story: i32, user: i32) -> Result {
    site.write("INSERT INTO votes (user_id, story_id, vote) VALUES ($1, $2, 1)", &[user, story])?;
    if site.totals == Totals::Stored {
        site.write("UPDATE stories SET score = score + 1, hotness = hotness - 0.1 WHERE id = $1", &[story])?;
        site.write(
            "UPDATE users SET karma = karma + 1 WHERE id = (SELECT user_id FROM stories WHERE id = $1)",
            &[story],
        )?;
    }
    Ok(())
}

fn vote_on_comment(site: &mut Site, comment: i32, user: i32) -> Result {
    let vote = "INSERT INTO votes (user_id, story_id, comment_id, vote) SELECT $1, story_id, id, 1 FROM comments WHERE id = $2";
    site.write(vote, &[user, comment])?;
    if site.totals == Totals::Stored {
        site.write("UPDATE comments SET score = score + 1 WHERE id = $1", &[comment])?;
        site.write(
            "UPDATE users SET karma = karma + 1 WHERE id = (SELECT user_id FROM comments WHERE id = $1)",
            &[comment],
        )?;
    }
    Ok(())
}

fn add_comment(site: &mut Site, story: i32, user: i32) -> Result {
    site.write("INSERT INTO comments (story_id, user_id, comment) VALUES ($1, $2, 'new')", &[story, user])?;
    if site.totals == Totals::Stored {
        site.write("UPDATE stories SET comments = comments + 1 WHERE id = $1", &[story])?;
    }
    Ok(())
}

fn submit(site: &mut Site, story: i32, user: i32) -> Result {
    site.write(
        "INSERT INTO stories (id, short_id, user_id, title, hotness) VALUES ($1, $1, $2, 'new', $1 % 50)",
        &[story, user],
    )?;
    site.write("INSERT INTO taggings (story_id, tag_id) VALUES ($1, 1)", &[story])
}
