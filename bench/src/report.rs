//! Progress on standard error, tables on standard output, and the statistics in them.

use std::fmt::Display;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

/// Runs `work`, and calls `tick` every `period` until that is done.
pub fn while_running<T>(
    period: Duration,
    mut tick: impl FnMut() + Send,
    work: impl FnOnce() -> T,
) -> T {
    std::thread::scope(|scope| {
        let (_running, ended) = mpsc::channel::<()>();
        scope.spawn(move || {
            while ended.recv_timeout(period) == Err(RecvTimeoutError::Timeout) {
                tick();
            }
        });
        work()
    })
}

/// Runs a long step, with a dot for each second.
pub fn step<T>(name: &str, work: impl FnOnce() -> T) -> T {
    eprint!("{name} ");
    let (ms, result) = while_running(Duration::from_secs(1), || eprint!("."), || timed(work));
    eprintln!(" {:.1} s", ms / 1000.0);
    result
}

/// The milliseconds that `work` takes, and its result.
pub fn timed<T>(work: impl FnOnce() -> T) -> (f64, T) {
    let start = Instant::now();
    let result = work();
    (start.elapsed().as_secs_f64() * 1000.0, result)
}

/// A Markdown table whose first column is a label.
pub struct Table(Vec<Vec<String>>);

impl Table {
    pub fn new(headings: impl IntoIterator<Item = impl Display>) -> Self {
        Self(vec![headings.into_iter().map(|heading| heading.to_string()).collect()])
    }

    pub fn row(&mut self, label: impl Display, cells: impl IntoIterator<Item = String>) {
        self.0.push([label.to_string().replace('|', "\\|")].into_iter().chain(cells).collect());
    }

    pub fn print(self) {
        let width = |column: usize| self.0.iter().map(|row| row[column].chars().count()).max();
        let widths: Vec<usize> = (0..self.0[0].len()).filter_map(width).collect();
        println!();
        for (number, row) in self.0.iter().enumerate() {
            print!("| {:1$} |", row[0], widths[0]);
            row.iter().zip(&widths).skip(1).for_each(|(cell, width)| print!(" {cell:>width$} |"));
            if number == 0 {
                print!("\n|{}|", "-".repeat(widths[0] + 2));
                widths[1..].iter().for_each(|width| print!("{}:|", "-".repeat(width + 1)));
            }
            println!();
        }
        println!();
    }
}

/// A number with two or three significant digits, and all those before the point.
pub fn figure(value: f64) -> String {
    let decimals = [100.0, 1.0].iter().filter(|&&limit| value.abs() < limit).count();
    format!("{value:.decimals$}")
}

pub fn times(ratio: f64) -> String {
    if ratio < 2.0 { format!("{ratio:.2}x") } else { figure(ratio) + "x" }
}

/// The value that this share of all is below.
pub fn quantile(values: &[f64], share: f64) -> f64 {
    let mut sorted = values.to_vec();
    sorted.sort_by(f64::total_cmp);
    sorted[(sorted.len() as f64 * share) as usize]
}

pub fn median(values: &[f64]) -> f64 {
    quantile(values, 0.5)
}

pub fn geometric_mean(values: &[f64]) -> f64 {
    (values.iter().map(|value| value.ln()).sum::<f64>() / values.len() as f64).exp()
}
