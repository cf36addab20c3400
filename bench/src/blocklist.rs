//! Which rows have any word of a very long list.

use fastrand::Rng;
use pg_test::Server;

use crate::contender::{Contender, Index};
use crate::corpus::{PROSE, word};
use crate::report::{Table, figure, step, times};

/// As many as the stock server can check against the longest list in time.
const ROWS: usize = 200;

pub fn run(server: &Server) {
    let rows = (PROSE.rows)();
    let mut contenders = Index::both("gin").map(|index| Contender::new(server, index));
    // One word in a hundred is real, and the others have a letter added.
    let rng = &mut Rng::with_seed(7);
    let pattern = |n: usize| match n % 100 {
        0 => format!("%{}%", word(rng)),
        _ => format!("%{}{}{}%", rng.lowercase(), word(rng), rng.lowercase()),
    };
    let list: Vec<_> = (0..100_000).map(pattern).collect();
    for contender in &mut contenders {
        contender.load("list", &list);
        for (table, count) in [("few", ROWS), ("many", 100 * ROWS)] {
            contender.load(table, &rows[10_000..][..count]);
            contender.build(table);
        }
    }

    let mut table = Table::new(["words", "rows", "pg_trgm, ms", "pg_regram, ms", "lead"]);
    for words in [1000, 10_000, 100_000] {
        for (name, count) in [("few", ROWS), ("many", 100 * ROWS)] {
            let sql = format!(
                "SELECT count(*), sum(id) FROM {name}
                 WHERE body LIKE ANY (ARRAY(SELECT body FROM list WHERE id < {words}))"
            );
            let [ours, theirs] =
                step("Searching", || contenders.each_mut().map(|contender| contender.time(&sql)));
            assert!(ours.1 == theirs.1 || theirs.1.is_none(), "wrong answer: {sql}");
            let cells = [figure(theirs.0), figure(ours.0), times(theirs.0 / ours.0)];
            table.row(words, [count.to_string()].into_iter().chain(cells));
        }
    }
    table.print();
}
