//! What a database does by itself when a statement uses one of its objects: triggers, rules, views and routines.

/// What a statement may do to the objects that it names. Each includes those before it.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Access {
    /// Reads a table, or calls a function.
    #[default]
    Read,
    Write,
    Delete,
}

/// What follows from the use of an object.
pub(crate) enum Consequence {
    /// Another object is used.
    Uses(String, Access),
    /// The body of a routine or a trigger is run.
    Runs(String),
    /// Code is run that cannot be read.
    Unknown,
}

/// One step from an object to what it sets off. Names are without their schemas.
pub(crate) struct SideEffect {
    pub(crate) object: String,
    /// The least access that sets it off.
    pub(crate) on: Access,
    pub(crate) consequence: Consequence,
}

/// The side effects of a database's objects, but for those of foreign keys and of capture itself.
#[derive(Default)]
pub struct SideEffects {
    /// The same for any two connections that can write each other's tables. Empty if that cannot be told.
    pub(crate) server: String,
    pub(crate) effects: Vec<SideEffect>,
    /// The tables whose triggers are all among `effects`. `None` if that holds for every table.
    pub(crate) known_tables: Option<Vec<String>>,
}

impl SideEffects {
    /// Adds rows of four columns: an object, the access that sets off the effect, the kind of effect, and its target.
    /// If the kind is `read`, `write` or `delete`, the target names the object that is accessed. If it is `body`, the
    /// target is SQL that is run. Any other kind means code that cannot be analysed.
    pub(super) fn add(&mut self, rows: Vec<[String; 4]>) {
        let access = |word: &str| match word {
            "read" => Some(Access::Read),
            "write" => Some(Access::Write),
            "delete" => Some(Access::Delete),
            _ => None,
        };
        self.effects.extend(rows.into_iter().map(|[object, on, follows, text]| {
            let consequence = match access(&follows) {
                Some(access) => Consequence::Uses(text, access),
                None if follows == "body" => Consequence::Runs(text),
                None => Consequence::Unknown,
            };
            SideEffect { object, on: access(&on).unwrap_or_default(), consequence }
        }));
    }
}
