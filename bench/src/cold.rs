//! Searches whose table and index must be read from the disk.

use std::fs;
use std::process::Command;

use pg_test::{Server, succeed};

use crate::contender::{Contender, Index};
use crate::corpus::{ACCESS_LOG, PROSE};
use crate::query::Query;
use crate::report::{Table, figure, geometric_mean, median, step, times};

pub fn run(warm: &Server) {
    // A server of its own, with few buffers, for it is restarted before each search.
    let mut server = Server::new(&warm.installation, &crate::SETTINGS);
    let mut contenders = Index::both("gin").map(|index| Contender::new(&server, index));
    let mut queries = Vec::new();
    for corpus in [PROSE, ACCESS_LOG] {
        let rows = (corpus.rows)();
        for contender in &mut contenders {
            contender.load(corpus.name, &rows);
            contender.build(corpus.name);
        }
        queries.extend(Query::on(corpus.name));
    }
    for contender in &mut contenders {
        contender.load("small", &["abc".to_owned()]);
        contender.build("small");
    }

    let mut table = Table::new(["WHERE body", "pg_trgm, ms", "pg_regram, ms", "lead"]);
    let measure = |query: &Query| {
        let turns = [(); 3].map(|()| from_disk(&mut server, &mut contenders, &query.sql()));
        let [ours, theirs] = [0, 1].map(|side| median(&turns.map(|turn| turn[side])));
        table.row(query.label(), [figure(theirs), figure(ours), times(theirs / ours)]);
        theirs / ours
    };
    let leads: Vec<_> = step("Searching", || queries.iter().map(measure).collect());
    table.row("all", [String::new(), String::new(), times(geometric_mean(&leads))]);
    table.print();
}

fn from_disk(server: &mut Server, contenders: &mut [Contender; 2], sql: &str) -> [f64; 2] {
    server.stop();
    server.start();
    let [ours, theirs] = contenders.each_mut().map(|contender| {
        contender.db = contender.db.another();
        // Loading a library and the catalogs is no part of reading a table.
        contender.db.run("SELECT count(*), sum(id) FROM small WHERE body ~* 'abc'");
        let files =
            "SELECT pg_relation_filepath(oid) FROM pg_class WHERE relname ~ '^(prose|access_log)'";
        contender.db.rows(files).iter().for_each(|file| evict(server, file));
        contender.time(sql)
    });
    assert!(ours.1 == theirs.1 || theirs.1.is_none(), "wrong answer: {sql}");
    [ours.0, theirs.0]
}

/// Has the kernel forget a file's pages.
fn evict(server: &Server, file: &str) {
    let path = server.data.join(file);
    fs::File::open(&path).unwrap().sync_all().unwrap();
    let input = format!("if={}", path.display());
    succeed(Command::new("dd").args([&input, "iflag=nocache", "count=0"]));
}
