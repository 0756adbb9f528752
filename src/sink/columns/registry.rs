//! The rows of the table `_columns`, which records the name of each measurement, key and view.
//!
//! | `role` | `key` | `name` | `kind` |
//! |---|---|---|---|
//! | `format` | | The layout's version | |
//! | `table` | | The measurement's table | |
//! | `tag`, `field` | As it was sent | The column with the plain name | The kind that it was made for |
//! | `tag 2`, `field 2`, … | The same | A column for values of another kind | The same |
//! | `view` | A tag | The view of each value's last row | |

pub const FIRST_FORMAT: &str = "1";
/// Adds the numbered roles. A registry stays at the first format until it has one.
pub(super) const SECOND_FORMAT: &str = "2";

pub(super) const TABLE: &str = "table";
pub(super) const VIEW: &str = "view";
pub(super) const TAG: &str = "tag";
pub(super) const FIELD: &str = "field";

/// One row of one measurement.
#[derive(Debug, Clone, Default)]
pub struct Entry {
    pub role: String,
    pub key: String,
    pub name: String,
    pub kind: String,
}

impl Entry {
    pub fn is_table(&self) -> bool {
        self.role == TABLE
    }
}

pub fn check_format(format: &str) -> Result<(), String> {
    match format {
        FIRST_FORMAT | SECOND_FORMAT => Ok(()),
        _ => Err(format!("_columns has format {format}, which only a newer tandemd writes")),
    }
}
