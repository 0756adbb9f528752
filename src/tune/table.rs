//! Lines up cells in columns. It is here because a report prints one; the rest borrow it.

use std::fmt;

/// Its `Display` sets the first column left and the others right, and leaves out empty columns.
pub(crate) struct Table {
    rows: Vec<Vec<String>>,
}

impl Table {
    pub fn new<'a>(headings: impl IntoIterator<Item = &'a str>) -> Self {
        Self { rows: vec![headings.into_iter().map(String::from).collect()] }
    }

    pub fn row(&mut self, label: impl Into<String>, cells: impl IntoIterator<Item = String>) {
        let mut row: Vec<String> = [label.into()].into_iter().chain(cells).collect();
        row.resize(self.rows[0].len(), String::new());
        self.rows.push(row);
    }

    /// Padded, so that it reads well in a terminal too.
    pub fn markdown(mut self) -> String {
        let widths = self.widths();
        self.rows.insert(1, widths.iter().map(|width| "-".repeat(*width)).collect());
        let line = |row: &Vec<String>| {
            let cells = row.iter().zip(&widths).map(|(cell, width)| format!("| {cell:<width$} "));
            cells.collect::<String>() + "|\n"
        };
        self.rows.iter().map(line).collect()
    }

    fn widths(&self) -> Vec<usize> {
        let width = |column: usize| self.rows.iter().map(|row| row[column].chars().count()).max();
        (0..self.rows[0].len()).filter_map(width).collect()
    }
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut columns: Vec<_> = self.widths().into_iter().enumerate().collect();
        columns.retain(|&(column, _)| self.rows[1..].iter().any(|row| !row[column].is_empty()));
        for row in &self.rows {
            let cell = |&(column, width): &(usize, usize)| match column {
                0 => format!("{:width$}", row[0]),
                _ => format!("  {:>width$}", row[column]),
            };
            writeln!(f, "{}", columns.iter().map(cell).collect::<String>().trim_end())?;
        }
        Ok(())
    }
}
