//! One kind of index in a database of its own, so that none can help or slow another.

use std::fmt;
use std::io::{BufWriter, Write};

use pg_test::{Db, Server};

use crate::report::{step, timed};

/// A statement is cut off after this many milliseconds, and counts as that long.
const TIMEOUT: u32 = 20_000;

#[derive(Clone, Copy)]
pub struct Index {
    extension: &'static str,
    method: &'static str,
    options: &'static str,
}

impl Index {
    pub fn regram(method: &'static str) -> Self {
        Self { extension: "regram", method, options: "" }
    }

    pub fn trgm(method: &'static str, options: &'static str) -> Self {
        Self { extension: "trgm", method, options }
    }

    /// Ours, and then pg_trgm's with its defaults.
    pub fn both(method: &'static str) -> [Self; 2] {
        [Self::regram(method), Self::trgm(method, "")]
    }
}

impl fmt::Display for Index {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(format!("pg_{} {}", self.extension, self.options).trim_end())
    }
}

pub struct Contender {
    pub index: Index,
    pub db: Db,
}

#[derive(Clone, Copy)]
pub struct Build {
    pub seconds: f64,
    pub megabytes: f64,
}

impl Contender {
    pub fn new(server: &Server, index: Index) -> Self {
        let mut db = server.stock_database("");
        db.run(&format!("CREATE EXTENSION pg_{}", index.extension));
        Self { index, db }
    }

    /// Makes `table (id, body)`, with no index.
    pub fn load(&mut self, table: &str, rows: &[String]) {
        self.db.run(&format!("BEGIN; CREATE TABLE {table} (id int, body text)"));
        step(&format!("Loading {} rows of {table} for {}", rows.len(), self.index), || {
            let copy = format!("COPY {table} FROM STDIN (FORMAT csv, FREEZE)");
            let mut csv = BufWriter::new(self.db.client.copy_in(&copy).unwrap());
            for (id, body) in rows.iter().enumerate() {
                writeln!(csv, "{id},\"{}\"", body.replace('"', "\"\"")).unwrap();
            }
            csv.into_inner().ok().unwrap().finish().unwrap();
        });
        self.db.run("COMMIT");
    }

    /// Indexes a table. `None` if the index refuses a value for its size.
    pub fn build(&mut self, table: &str) -> Option<Build> {
        let Index { extension, method, options } = self.index;
        let class = format!("{method}_{extension}_ops {options}");
        let create = format!("CREATE INDEX ON {table} USING {method} (body {class})");
        let (ms, built) =
            step(&format!("Indexing with {}", self.index), || timed(|| self.db.answer(&create)));
        self.db.run(&format!("VACUUM ANALYZE {table}"));
        if let Err(state) = built {
            assert_eq!(state, "54000", "{create}");
            return None;
        }
        let bytes = self.db.number(&format!("SELECT pg_indexes_size('{table}')"));
        Some(Build { seconds: ms / 1000.0, megabytes: bytes as f64 / f64::from(1 << 20) })
    }

    /// The milliseconds that a query takes, and its rows unless it was cut off.
    pub fn time(&mut self, sql: &str) -> (f64, Option<Vec<String>>) {
        self.db.run(&format!("SET statement_timeout = {TIMEOUT}"));
        let (ms, answer) = timed(|| self.db.answer(sql));
        self.db.run("RESET statement_timeout");
        (ms, answer.inspect_err(|state| assert_eq!(state, "57014", "{sql}")).ok())
    }

    /// The same, for a sequential scan.
    pub fn time_scan(&mut self, sql: &str) -> (f64, Option<Vec<String>>) {
        self.time(&format!(
            "SET LOCAL enable_bitmapscan = off; SET LOCAL enable_indexscan = off; {sql}"
        ))
    }
}
