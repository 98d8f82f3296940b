//! Results as Markdown tables, and their places in `docs/performance.md`.
//!
//! A table named `x` lives between the lines `<!-- bench:x -->` and `<!-- /bench:x -->`.

use std::fmt;

use crate::Result;

pub const PAGE: &str = "docs/performance.md";

pub struct Table {
    name: &'static str,
    header: Vec<String>,
    rows: Vec<Vec<String>>,
}

#[derive(Clone, Copy)]
pub enum Goal {
    AtMost(f64),
    AtLeast(f64),
}

pub struct Report {
    targets: Table,
    tables: Vec<Table>,
}

impl Table {
    pub fn new(name: &'static str, header: &[&str]) -> Self {
        Self { name, header: header.iter().map(|&cell| cell.into()).collect(), rows: Vec::new() }
    }

    /// Adds a row, and shows it at once as a sign of progress.
    pub fn row(&mut self, cells: impl Into<Vec<String>>) {
        let cells = cells.into();
        eprintln!("  {}", cells.join(" | "));
        self.rows.push(cells);
    }

    /// Puts these rows in the places of the old rows with the same first cell, or after them all.
    fn merged_into(&self, old: &str) -> Self {
        let cells = |line: &str| -> Vec<String> {
            line.trim_matches('|').split('|').map(|cell| cell.trim().into()).collect()
        };
        let mut rows: Vec<_> = old.trim().lines().skip(2).map(cells).collect();
        for row in &self.rows {
            match rows.iter_mut().find(|old| old.first() == row.first()) {
                Some(old) => old.clone_from(row),
                None => rows.push(row.clone()),
            }
        }
        Self { name: self.name, header: self.header.clone(), rows }
    }

    fn span(&self, page: &str) -> Result<std::ops::Range<usize>> {
        let find = |marker: &str| page.find(marker).ok_or(format!("{PAGE} lacks {marker}"));
        let open = format!("<!-- bench:{} -->", self.name);
        Ok(find(&open)? + open.len()..find(&format!("<!-- /bench:{} -->", self.name))?)
    }
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let lines = || std::iter::once(&self.header).chain(&self.rows);
        let width = |column: usize| {
            lines().filter_map(|line| line.get(column)).map(|cell| cell.chars().count()).max()
        };
        let widths: Vec<_> = (0..self.header.len()).filter_map(width).collect();
        let rule = widths.iter().map(|&width| "-".repeat(width)).collect();
        for line in [&self.header, &rule].into_iter().chain(&self.rows) {
            for (cell, width) in line.iter().zip(&widths) {
                write!(f, "| {cell:width$} ")?;
            }
            writeln!(f, "|")?;
        }
        Ok(())
    }
}

impl Report {
    pub fn new() -> Self {
        let targets = Table::new("targets", &["Measure", "Measured", "Target", "Met"]);
        Self { targets, tables: Vec::new() }
    }

    pub fn add(&mut self, table: Table) {
        if !table.rows.is_empty() {
            self.tables.push(table);
        }
    }

    pub fn target(&mut self, measure: &str, value: f64, goal: Goal, unit: &str) {
        let (sign, bound, met) = match goal {
            Goal::AtMost(bound) => ('≤', bound, value <= bound),
            Goal::AtLeast(bound) => ('≥', bound, value >= bound),
        };
        self.targets.rows.push(vec![
            measure.into(),
            format!("{}{unit}", figure(value)),
            format!("{sign} {bound}{unit}"),
            if met { "yes" } else { "**no**" }.into(),
        ]);
    }

    /// Rewrites the tables that this run measured, and its rows among the targets.
    pub fn rewrite_page(&self) -> Result<()> {
        let mut page = std::fs::read_to_string(PAGE)?;
        let targets = self.targets.merged_into(&page[self.targets.span(&page)?]);
        for table in self.tables.iter().chain([&targets]) {
            page.replace_range(table.span(&page)?, &format!("\n\n{table}\n"));
        }
        Ok(std::fs::write(PAGE, page)?)
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let tables = self.tables.iter().chain([&self.targets]);
        tables
            .filter(|table| !table.rows.is_empty())
            .try_for_each(|table| write!(f, "\n### {}\n\n{table}", table.name))
    }
}

/// About three significant digits, or a whole number.
pub fn figure(value: f64) -> String {
    match value.abs() {
        0.0 => "0".into(),
        ..0.095 => format!("{value:.3}"),
        ..9.995 => format!("{value:.2}"),
        ..99.95 => format!("{value:.1}"),
        _ if value.is_finite() && value > 0.0 => count(value.round() as usize),
        _ => format!("{value:.0}"),
    }
}

/// With thousands separators.
pub fn count(number: usize) -> String {
    match number {
        ..1000 => number.to_string(),
        _ => format!("{},{:03}", count(number / 1000), number % 1000),
    }
}

pub fn percent(share: f64) -> String {
    format!("{:.1}%", share * 100.0)
}

pub fn time(micros: f64) -> String {
    match micros {
        ..1e3 => format!("{} µs", figure(micros)),
        ..1e6 => format!("{} ms", figure(micros / 1e3)),
        _ => format!("{} s", figure(micros / 1e6)),
    }
}

pub fn size(bytes: f64) -> String {
    match bytes {
        ..1024.0 => format!("{bytes:.0} B"),
        ..1_048_576.0 => format!("{} KiB", figure(bytes / 1024.0)),
        _ => format!("{} MiB", figure(bytes / 1_048_576.0)),
    }
}
