//! InnoDB's ids of tables. They are all that shows a `TRUNCATE`, and only a user with `PROCESS` sees them.

use diesel::QueryResult;

use super::Mysql;
use crate::dialect::{Executor, Syntax};
use crate::key::TableName;

/// The server's list of InnoDB's tables.
pub(super) struct Storage {
    view: &'static str,
    /// How many tables the server has. Each read of the list goes through them all.
    pub(super) tables: usize,
}

/// The name and the id of some tables and partitions.
#[derive(Default)]
pub(super) struct TableIds(Vec<[String; 2]>);

impl Storage {
    /// `None` if this user may not read the list. Trying that would be an error, and so the right is looked up first.
    pub(super) async fn find(db: &mut dyn Executor) -> Option<Self> {
        let grants: Vec<[String; 1]> = db.texts("SHOW GRANTS").await.ok()?;
        let grants_process = |[grant]: &&[String; 1]| {
            let rights = grant.split_once(" ON *.* ").map_or("", |(rights, _)| rights);
            rights.split([' ', ',']).any(|right| right == "PROCESS" || right == "ALL")
        };
        grants.iter().find(grants_process)?;
        let [is_mariadb] = db.text_row("SELECT 0 /*M! + 1 */ LIMIT 1").await.ok()?;
        let view =
            if is_mariadb == "1" { "information_schema.innodb_sys_tables" } else { "information_schema.innodb_tables" };
        // A session keeps the global privileges that it had when it connected, so this query may be denied despite the
        // grant.
        let [count] = db.text_row(&format!("SELECT count(*) FROM {view} LIMIT 1")).await.ok()?;
        Some(Self { view, tables: count.parse().ok()? })
    }

    /// The `FROM` and `WHERE` of a query for at least the tables in `schema` that have one of `names`.
    pub(super) fn rows_of<'a>(&self, schema: &str, names: impl Iterator<Item = &'a str>) -> String {
        let pattern = |name: &str| name.replace(|letter: char| !is_plain(letter), "%").to_ascii_lowercase();
        let test = |name| {
            let whole = format!("{}/{}", pattern(schema), pattern(name));
            format!(" OR SUBSTRING_INDEX(LOWER(name), '#p#', 1) LIKE {}", Mysql.literal(&whole))
        };
        format!("FROM {} WHERE FALSE{}", self.view, names.map(test).collect::<String>())
    }

    pub(super) async fn ids(&self, db: &mut dyn Executor, table_names: &[&str], schema: &str) -> QueryResult<TableIds> {
        let rows = self.rows_of(schema, table_names.iter().copied());
        Ok(TableIds(db.texts(&format!("SELECT name, table_id {rows} ORDER BY 2")).await?))
    }
}

impl TableIds {
    /// The ids of `table` and its partitions. Empty if they are not known.
    pub(super) fn of(&self, table: &TableName) -> String {
        let wanted = plain_part(&table.name);
        let is_of_table = |[path, _]: &&[String; 2]| {
            let file = path.split_once('/').map_or("", |(_, file)| file);
            let name = ["#p#", "#P#"].iter().find_map(|mark| file.split_once(mark)).map_or(file, |(name, _)| name);
            // Some server versions list the plain table name, and others its escaped file name.
            plain_part(name) == wanted || plain_part(&without_escapes(name)) == wanted
        };
        self.0.iter().filter(is_of_table).flat_map(|[_, id]| [id, " "]).collect()
    }
}

/// Whether a letter stands for itself in a file's name.
fn is_plain(letter: char) -> bool {
    letter == '_' || letter.is_ascii_alphanumeric()
}

/// The ASCII letters, digits and underscores of `name`, in lower case. Two tables whose names differ only in other
/// characters are taken for one, which at worst causes a needless expiry.
fn plain_part(name: &str) -> String {
    name.chars().filter(|letter| is_plain(*letter)).collect::<String>().to_ascii_lowercase()
}

/// Removes the escapes from a file name. MySQL writes a special character as `@` followed by four hexadecimal digits,
/// or by two characters.
fn without_escapes(file: &str) -> String {
    let mut pieces = file.split('@');
    let first = pieces.next().unwrap_or_default();
    let after_escape = |piece| {
        let is_hexadecimal = str::get(piece, ..4).is_some_and(|code| code.bytes().all(|byte| byte.is_ascii_hexdigit()));
        str::get(piece, if is_hexadecimal { 4.. } else { 2.. }).unwrap_or_default()
    };
    [first].into_iter().chain(pieces.map(after_escape)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_table_is_found_under_the_name_of_its_file_and_of_its_partitions() {
        let paths =
            ["a/users", "a/users#P#early", "a/users_old", "a/order@0020lines", "a/@0Kpfel", "a/order lines#p#x"];
        let ids = TableIds((1..).zip(paths).map(|(id, path)| [path.into(), id.to_string()]).collect());
        let of = |name: &str| ids.of(&TableName { schema: None, name: name.into() });
        assert_eq!(["users", "Order Lines", "Äpfel", "posts"].map(of), ["1 2 ", "4 6 ", "5 ", ""]);
    }
}
