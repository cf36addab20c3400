//! A search box: a new pattern every time, from one client and from two at once.

use std::thread;

use fastrand::Rng;
use pg_test::{Db, Server};

use crate::contender::{Contender, Index};
use crate::corpus::{PROSE, word};
use crate::report::{Table, figure, quantile, step, timed};

const SEARCHES: usize = 2000;

pub fn run(server: &Server) {
    let (rows, rng) = ((PROSE.rows)(), &mut Rng::with_seed(3));
    let search =
        |_| format!("SELECT count(*), sum(id) FROM prose WHERE body ILIKE '%{}%'", word(rng));
    let searches: Vec<String> = (0..SEARCHES).map(search).collect();

    let mut table = Table::new(["index", "clients", "searches/s", "p99, ms"]);
    let mut all_answers = Vec::new();
    for index in Index::both("gin") {
        let mut contender = Contender::new(server, index);
        contender.load(PROSE.name, &rows);
        contender.build(PROSE.name);
        for clients in [1, 2] {
            let (ms, results) =
                step("Searching", || timed(|| share_out(&contender.db, &searches, clients)));
            let (latencies, answers): (Vec<_>, Vec<_>) = results.into_iter().unzip();
            let rate = 1000.0 * SEARCHES as f64 / ms;
            table.row(
                index,
                [clients.to_string(), figure(rate), figure(quantile(&latencies, 0.99))],
            );
            all_answers.push(answers);
        }
    }
    assert!(all_answers.iter().all(|answers| *answers == all_answers[0]), "wrong answer");
    table.print();
}

/// The milliseconds and the answer of each search, run on that many new connections.
fn share_out(db: &Db, searches: &[String], clients: usize) -> Vec<(f64, String)> {
    thread::scope(|scope| {
        let start = |share| {
            let (mut db, share): (Db, &[String]) = (db.another(), share);
            scope.spawn(move || share.iter().map(|sql| timed(|| db.text(sql))).collect::<Vec<_>>())
        };
        let threads: Vec<_> = searches.chunks(searches.len() / clients).map(start).collect();
        threads.into_iter().flat_map(|thread| thread.join().unwrap()).collect()
    })
}
