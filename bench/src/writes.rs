//! Single-row inserts into an indexed table.

use pg_test::Server;

use crate::contender::{Contender, Index};
use crate::corpus;
use crate::report::{Table, figure, quantile, step, timed, times};

/// Bytes of text that the table starts with, and as many are inserted.
const BYTES: usize = 5_000_000;

/// The contenders take this many turns, so that a slow moment of the machine hits both.
const TURNS: usize = 20;

pub fn run(server: &Server) {
    let headings =
        ["rows/s", "pg_trgm's", "lead", "p99, ms", "pg_trgm's", "worst, ms", "pg_trgm's"];
    let mut table = Table::new(["index and corpus"].into_iter().chain(headings));
    for method in ["gin", "gist"] {
        // The GiST index of pg_trgm refuses whole files.
        for corpus in
            corpus::ALL.iter().filter(|corpus| method == "gin" || corpus.name != "code_files")
        {
            let rows = (corpus.rows)();
            let count = rows.len() * BYTES / rows.iter().map(String::len).sum::<usize>();
            let mut contenders = Index::both(method).map(|index| Contender::new(server, index));
            for contender in &mut contenders {
                contender.load("written", &rows[..count]);
                contender.build("written");
            }
            let latencies = step("Inserting", || insert(&mut contenders, &rows[count..2 * count]));

            let rates =
                latencies.each_ref().map(|ms| 1000.0 * count as f64 / ms.iter().sum::<f64>());
            let p99 = latencies.each_ref().map(|ms| quantile(ms, 0.99));
            let worst = latencies.map(|ms| ms.into_iter().fold(0.0, f64::max));
            let cells = rates.map(figure).into_iter().chain([times(rates[0] / rates[1])]);
            table.row(
                format!("{method}, {}", corpus.name),
                cells.chain(p99.map(figure)).chain(worst.map(figure)),
            );
        }
    }
    table.print();
}

/// Each contender's milliseconds for each row.
fn insert(contenders: &mut [Contender; 2], rows: &[String]) -> [Vec<f64>; 2] {
    let mut latencies = [Vec::new(), Vec::new()];
    for turn in rows.chunks(rows.len().div_ceil(TURNS)) {
        for (Contender { db, .. }, latencies) in contenders.iter_mut().zip(&mut latencies) {
            let insert = db.client.prepare("INSERT INTO written VALUES (1, $1)").unwrap();
            latencies.extend(
                turn.iter().map(|row| timed(|| db.client.execute(&insert, &[row]).unwrap()).0),
            );
        }
    }
    let count = "SELECT count(*) FROM written WHERE body LIKE '%tion%'";
    assert_eq!(contenders[0].time(count).1, contenders[1].time_scan(count).1, "wrong answer");
    latencies
}
