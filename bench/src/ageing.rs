//! An index that has been in use: its searches, its slowest write and its size.

use pg_test::Server;

use crate::contender::{Contender, Index};
use crate::corpus::PROSE;
use crate::report::{Table, figure, step, timed, times};
use crate::statements::{COUNT, Sweeps, patterns};

const ROWS: usize = 100_000;

/// Rows that are edited one by one, and in each turn of a contender.
const EDITED: usize = 30_000;
const TURN: usize = 1000;

pub fn run(server: &Server) {
    let rows = (PROSE.rows)();
    searches(server, &rows[..ROWS]);
    writes(server, &rows[..ROWS]);
}

/// After four rounds of purges by age and by range, edits, inserts and vacuums.
fn searches(server: &Server, rows: &[String]) {
    let mut sweeps = Sweeps::new(server);
    sweeps.index(PROSE.name, rows);
    for Contender { db, .. } in &mut sweeps.contenders {
        db.run("CREATE TABLE first AS TABLE prose");
        for round in 0..4 {
            db.run(&format!(
                "DELETE FROM prose WHERE id < {round} * 6000 OR (id / 3000 % 6 = {round} AND id % 500 > 0);
                 UPDATE prose SET body = 'Revised: ' || body WHERE id % 29 = {round};
                 INSERT INTO prose SELECT id + {ROWS}, body FROM first WHERE id / 12000 = {round}"
            ));
            db.run("VACUUM ANALYZE prose");
        }
    }
    sweeps.measure("aged", COUNT, &patterns());
    sweeps.table.print();
}

/// An index that grows from nothing by inserts, and whose rows are then edited one by one.
fn writes(server: &Server, rows: &[String]) {
    let mut contenders = Index::both("gin").map(|index| Contender::new(server, index));
    let megabytes = |Contender { db, .. }: &mut Contender| {
        db.number("SELECT pg_relation_size('prose_body_idx')") as f64 / f64::from(1 << 20)
    };
    let grown = contenders.each_mut().map(|contender| {
        contender.load("source", rows);
        contender.load(PROSE.name, &[]);
        contender.build(PROSE.name);
        let fill = "ALTER TABLE prose ADD PRIMARY KEY (id); INSERT INTO prose TABLE source";
        step("Inserting", || contender.db.run(fill));
        megabytes(contender)
    });
    let mut slowest = [0f64; 2];
    step("Editing", || {
        for first in (0..EDITED).step_by(TURN) {
            for (Contender { db, .. }, slowest) in contenders.iter_mut().zip(&mut slowest) {
                for id in first..first + TURN {
                    let edit =
                        format!("UPDATE prose SET body = body || ' (revised)' WHERE id = {id}");
                    *slowest = slowest.max(timed(|| db.run(&edit)).0);
                }
            }
        }
    });
    let edited = contenders.each_mut().map(megabytes);

    let mut table = Table::new(["after use", "pg_regram", "pg_trgm", "times pg_trgm's"]);
    for (name, [ours, theirs]) in [
        ("size after inserts, MB", grown),
        ("size after edits, MB", edited),
        ("slowest edit, ms", slowest),
    ] {
        table.row(name, [figure(ours), figure(theirs), times(ours / theirs)]);
    }
    table.print();
}
