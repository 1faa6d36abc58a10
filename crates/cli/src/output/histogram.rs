//! The drift of a part and the distance between its distinct rows, on one logarithmic axis.

use console::{Style, style};
use recon_core::live::Spread;

use super::{amount, rounded};

const HEIGHT: usize = 4;
const BLOCKS: [char; 9] = [' ', '▁', '▂', '▃', '▄', '▅', '▆', '▇', '█'];
const MARGIN: usize = 2;

/// The first columns are for distances of 0, which have no logarithm, and a gap.
const ZERO_COLUMNS: usize = 3;

/// The room that a label of the axis needs.
const LABEL: usize = 7;

struct Axis {
    /// The powers of ten at its ends.
    low: i32,
    high: i32,
    /// The columns of those.
    first: usize,
    last: usize,
}

impl Axis {
    fn over(distances: impl Iterator<Item = f64> + Clone, columns: usize) -> Axis {
        let logarithms = distances.clone().filter(|&distance| distance > 0.0).map(f64::log10);
        let low = logarithms.clone().reduce(f64::min).map_or(0, |least| least.floor() as i32);
        let high = logarithms.reduce(f64::max).map_or(0, |most| most.ceil() as i32).max(low + 1);
        let has_zero = distances.into_iter().any(|distance| distance == 0.0);
        Axis { low, high, first: if has_zero { ZERO_COLUMNS } else { 0 }, last: columns - 1 }
    }

    fn column_of_power(&self, power: f64) -> usize {
        let share = (power - f64::from(self.low)) / f64::from(self.high - self.low);
        self.first + (share * (self.last - self.first) as f64).round() as usize
    }

    fn column(&self, distance: f64) -> usize {
        if distance > 0.0 { self.column_of_power(distance.log10()) } else { 0 }
    }

    /// Its line and its labels.
    fn draw(&self, mark: Option<usize>) -> [String; 2] {
        let mut line: Vec<char> = (0..=self.last).map(|column| if column < self.first { ' ' } else { '─' }).collect();
        let mut labels = String::new();
        if self.first > 0 {
            (line[0], labels) = ('┬', "0".into());
        }
        let step = ((self.high - self.low) as usize * LABEL).div_ceil(self.last - self.first);
        for power in (self.low..=self.high).step_by(step.max(1)) {
            let (column, label) = (self.column_of_power(power.into()), rounded(10f64.powi(power)));
            line[column] = '┬';
            labels += &format!("{}{label}", " ".repeat(column.saturating_sub(labels.len())));
        }
        mark.into_iter().for_each(|column| line[column] = '┴');
        [line.into_iter().collect(), labels]
    }

    /// A column with any row in it has at least the lowest block.
    fn bars(&self, distances: &[f64], colour: &Style, mark: Option<usize>) -> Vec<String> {
        let mut counts = vec![0usize; self.last + 1];
        distances
            .iter()
            .filter(|distance| distance.is_finite())
            .for_each(|&distance| counts[self.column(distance)] += 1);
        let (most, eighths) = (counts.iter().copied().max().unwrap_or(0).max(1), BLOCKS.len() - 1);
        let row = |level: usize| {
            let cells = counts.iter().enumerate().map(|(column, count)| {
                match (count * HEIGHT * eighths).div_ceil(most).saturating_sub(level * eighths).min(eighths) {
                    0 if mark == Some(column) => style('┊').yellow().to_string(),
                    0 => " ".into(),
                    height => colour.apply_to(BLOCKS[height]).to_string(),
                }
            });
            cells.collect::<String>().trim_end().into()
        };
        (0..HEIGHT).rev().map(row).collect()
    }
}

pub fn histograms(spread: &Spread, width: usize) -> String {
    let Spread { drifts, nearest, suggested_tolerance, .. } = spread;
    let all = drifts.iter().chain(nearest).chain(suggested_tolerance).copied().filter(|distance| distance.is_finite());
    let axis = Axis::over(all, width.clamp(40, 120) - MARGIN - LABEL);
    let mark = suggested_tolerance.filter(|tolerance| tolerance.is_finite()).map(|tolerance| axis.column(tolerance));
    let figures = |figures: [(&str, Option<f64>); 2]| {
        let known = figures.iter().filter_map(|&(name, value)| Some(format!(", {name} {}", rounded(value?))));
        known.collect::<String>()
    };
    let of_drift = figures([("median", spread.drift_median), ("99% below", spread.drift_p99)]);
    let of_nearest = figures([("1% below", spread.nearest_p1), ("median", spread.nearest_median)]);
    let mut lines = Vec::new();
    for (title, distances, figures, colour) in [
        ("Drift from the copy", drifts, of_drift, Style::new().cyan()),
        ("Nearest other row", nearest, of_nearest, Style::new().magenta()),
    ] {
        lines.push(format!("{}: {} rows{figures}", colour.apply_to(title), amount(distances.len() as u64)));
        lines.extend(axis.bars(distances, &colour, mark));
    }
    lines.extend(axis.draw(mark));
    if let Some((column, tolerance)) = mark.zip(*suggested_tolerance) {
        let label = format!("suggested tolerance {}", rounded(tolerance));
        let label = match column.checked_sub(label.len() + 1).filter(|_| column + label.len() + 2 > axis.last) {
            Some(before) => format!("{}{label} ▲", " ".repeat(before)),
            None => format!("{}▲ {label}", " ".repeat(column)),
        };
        lines.push(style(label).yellow().to_string());
    }
    lines.iter().map(|line| format!("{}{line}", " ".repeat(MARGIN)).trim_end().to_string() + "\n").collect()
}
