//! Rows in aligned columns.

use console::{Alignment, Style, measure_text_width, pad_str, truncate_str};
use recon_core::Result;

use super::{print, terminal_width, visible};

const GAP: &str = "  ";

/// No column is cut to less than this.
const NARROWEST: usize = 12;

pub struct Grid {
    heads: Vec<&'static str>,
    /// The columns that are aligned to the right.
    numbers: &'static [usize],
    /// Chosen by the first rows that are printed.
    widths: Option<Vec<usize>>,
    /// That of a cell of the first column, by its text.
    pub style: fn(&str) -> Style,
}

impl Grid {
    pub fn new(heads: Vec<&'static str>, numbers: &'static [usize]) -> Grid {
        Grid { heads, numbers, widths: None, style: |_| Style::new() }
    }

    pub fn has_begun(&self) -> bool {
        self.widths.is_some()
    }

    /// Cells are cut to fit a terminal, and otherwise whole.
    pub fn print(&mut self, rows: &[Vec<String>]) -> Result<()> {
        let rows: Vec<Vec<String>> = rows.iter().map(|row| row.iter().map(|cell| visible(cell)).collect()).collect();
        let (room, mut text) = (terminal_width(), String::new());
        let widths = self.widths.clone().unwrap_or_else(|| self.fit(&rows, room));
        let line = |cells: &[String]| {
            let cells = cells.iter().zip(&widths).enumerate().map(|(index, (cell, &width))| {
                let is_cut = room.is_some() && measure_text_width(cell) > width && !self.numbers.contains(&index);
                let cut = if is_cut { truncate_str(cell, width, "…") } else { cell.into() };
                let alignment = if self.numbers.contains(&index) { Alignment::Right } else { Alignment::Left };
                pad_str(&cut, width, alignment, None).into_owned()
            });
            cells.collect::<Vec<_>>()
        };
        if !self.has_begun() {
            let heads = line(&self.heads.iter().map(|&head| head.into()).collect::<Vec<_>>()).join(GAP);
            text += &format!("{}\n", Style::new().bold().apply_to(heads.trim_end()));
        }
        for row in &rows {
            let mut cells = line(row);
            cells[0] = (self.style)(&row[0]).apply_to(&cells[0]).to_string();
            text += &format!("{}\n", cells.join(GAP).trim_end());
        }
        self.widths = Some(widths);
        print(&text)
    }

    /// Narrows the widest columns until all fit.
    fn fit(&self, rows: &[Vec<String>], room: Option<usize>) -> Vec<usize> {
        let widest = |(index, head): (usize, &&str)| {
            rows.iter().map(|row| measure_text_width(&row[index])).fold(head.len(), usize::max)
        };
        let mut widths: Vec<usize> = self.heads.iter().enumerate().map(widest).collect();
        let room = room.map_or(usize::MAX, |room| room.saturating_sub(GAP.len() * (widths.len() - 1)));
        while widths.iter().sum::<usize>() > room
            && let Some(width) = widths.iter_mut().max().filter(|width| **width > NARROWEST)
        {
            *width -= 1;
        }
        widths
    }
}
