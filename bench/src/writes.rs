//! Inserts into an indexed table: a row at a time, and then the same rows in batches.

use pg_test::Server;

use crate::contender::{Contender, Index};
use crate::corpus;
use crate::report::{Table, figure, quantile, step, timed, times};

/// Bytes of text that the table starts with, and as many are inserted.
const BYTES: usize = 5_000_000;

/// The contenders take this many turns, so that a slow moment of the machine hits both.
const TURNS: usize = 20;

const BATCH: usize = 1000;

pub fn run(server: &Server) {
    let mut table = Table::new([
        "index and corpus",
        "rows/s",
        "pg_trgm's",
        "p99, ms",
        "pg_trgm's",
        "in batches, rows/s",
        "pg_trgm's",
        "WAL, times pg_trgm's",
    ]);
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
            let [(singly, _), (batched, wal)] = [1, BATCH].map(|batch| {
                step("Inserting", || insert(&mut contenders, &rows[count..2 * count], batch))
            });

            let rate = |ms: &Vec<f64>| figure(1000.0 * count as f64 / ms.iter().sum::<f64>());
            let p99 = singly.iter().map(|ms| figure(quantile(ms, 0.99)));
            let cells = singly.iter().map(rate).chain(p99).chain(batched.iter().map(rate));
            let cells = cells.chain([times(wal[0] / wal[1])]);
            table.row(format!("{method}, {}", corpus.name), cells);
        }
    }
    table.print();
}

/// Each contender's milliseconds for each statement, of `batch` rows at most, and its bytes of WAL.
/// The last statement also merges what is left in the pending list.
fn insert(
    contenders: &mut [Contender; 2],
    rows: &[String],
    batch: usize,
) -> ([Vec<f64>; 2], [f64; 2]) {
    let (mut latencies, mut wal) = ([Vec::new(), Vec::new()], [0.0; 2]);
    let position = "SELECT pg_current_wal_insert_lsn() - '0/0'";
    let merge = "SELECT gin_clean_pending_list(oid) FROM pg_class
                 WHERE relname = 'written_body_idx' AND relam = (SELECT oid FROM pg_am WHERE amname = 'gin')";
    let mut turns = rows.chunks(rows.len().div_ceil(TURNS)).peekable();
    while let Some(turn) = turns.next() {
        for (side, Contender { db, .. }) in contenders.iter_mut().enumerate() {
            let (start, latencies) = (db.number(position), &mut latencies[side]);
            let sql = "INSERT INTO written SELECT 1, unnest($1::text[])";
            let insert = db.client.prepare(sql).unwrap();
            let time = |rows| timed(|| db.client.execute(&insert, &[&rows]).unwrap()).0;
            latencies.extend(turn.chunks(batch).map(time));
            if turns.peek().is_none() {
                *latencies.last_mut().unwrap() += timed(|| db.run(merge)).0;
            }
            wal[side] += (db.number(position) - start) as f64;
        }
    }
    let count = "SELECT count(*) FROM written WHERE body LIKE '%tion%'";
    assert_eq!(contenders[0].time(count).1, contenders[1].time_scan(count).1, "wrong answer");
    (latencies, wal)
}
