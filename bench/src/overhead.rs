//! What is paid apart from searching: compiling a pattern, setting a connection up, and the hooks.

use fastrand::Rng;
use pg_test::{Db, Server};

use crate::contender::{Contender, Index};
use crate::corpus::{PROSE, word};
use crate::report::{Table, figure, median, step, timed};

const SHAPES: [&str; 5] = [
    "LIKE '%WORD%'",
    "ILIKE '%WORD of%'",
    "~ 'WORD(s|ed|ing)? [a-z]+'",
    r"~* '\mWORD\w*\M'",
    r"~ '^\w+ WORD.*\d{4}'",
];

pub fn run(server: &Server) {
    let mut contenders = Index::both("gin").map(|index| Contender::new(server, index));
    let rows = (PROSE.rows)();
    for contender in &mut contenders {
        contender.load(PROSE.name, &rows[..50_000]);
        contender.build(PROSE.name);
    }
    let [ours, stock] = contenders.each_mut().map(|contender| &mut contender.db);
    step("Compiling", || compiling([ours, stock])).print();
    step("Connecting", || connecting(ours)).print();
    step("Running other statements", || hooks([ours, stock])).print();
}

/// The milliseconds by which a statement's first run exceeds its second.
fn first_run_cost(db: &mut Db, sql: &str) -> f64 {
    let [first, second] = [(); 2].map(|()| timed(|| db.run(sql)).0);
    first - second
}

fn compiling(mut dbs: [&mut Db; 2]) -> Table {
    let mut table = Table::new(["first run less second", "pg_regram, ms", "pg_trgm, ms"]);
    for shape in SHAPES {
        let cost = |db: &mut &mut Db| {
            let rng = &mut Rng::with_seed(4);
            let sql = format!("SELECT count(*) FROM prose WHERE body {shape}");
            let costs: Vec<_> =
                (0..100).map(|_| first_run_cost(db, &sql.replace("WORD", word(rng)))).collect();
            figure(median(&costs))
        };
        table.row(shape, dbs.iter_mut().map(cost));
    }
    table
}

/// Includes loading the library, and what any first statement of a connection pays.
fn connecting(db: &mut Db) -> Table {
    let mut table = Table::new(["collation", "a connection's first search less its second, ms"]);
    let wanted =
        "SELECT collname FROM pg_collation WHERE collname IN ('C', 'en_US.utf8', 'en-x-icu')";
    for collation in ["default".to_owned()].into_iter().chain(db.rows(wanted)) {
        db.run(&format!(
            "CREATE TABLE words (body text COLLATE \"{collation}\");
             INSERT INTO words VALUES ('Éclair 東京'), ('eclair');
             CREATE INDEX ON words USING gin (body gin_regram_ops)"
        ));
        let sql = r"SELECT FROM words WHERE body ILIKE '%clair%' AND body ~* '\w+\s\w\y'";
        let costs: Vec<_> = (0..15).map(|_| first_run_cost(&mut db.another(), sql)).collect();
        table.row(collation, [figure(median(&costs))]);
        db.run("DROP TABLE words");
    }
    table
}

/// Runs in the server, because a round trip would hide the difference.
fn hooks(mut dbs: [&mut Db; 2]) -> Table {
    const LOOPS: u32 = 5000;

    dbs.iter_mut().for_each(|db| db.run("CREATE UNIQUE INDEX ON prose (id)"));
    let mut table = Table::new(["lookup by id", "pg_regram, µs", "pg_trgm, µs"]);
    for (name, statement) in [
        ("planned each time", "EXECUTE 'SELECT FROM prose WHERE id = ' || n"),
        ("prepared", "PERFORM FROM prose WHERE id = n"),
    ] {
        let sql = format!("DO $$ BEGIN FOR n IN 1..{LOOPS} LOOP {statement}; END LOOP; END $$");
        let turns: Vec<_> =
            (0..21).map(|_| dbs.each_mut().map(|db| timed(|| db.run(&sql)).0)).collect();
        let each = |at: usize| median(&turns.iter().map(|turn| turn[at]).collect::<Vec<_>>());
        table.row(name, [0, 1].map(|at| figure(each(at) * 1000.0 / f64::from(LOOPS))));
    }
    table
}
