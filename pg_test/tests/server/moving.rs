//! Dumps and upgrades.

use std::sync::Arc;

use pg_test::{Db, Installation, Server, succeed};

use crate::support::{
    INSTALLATION, METHODS, SERVER, assert_index_is_whole, assert_served_by, create_logs, log_lines,
};

const SEARCH: &str = "SELECT id FROM public.logs WHERE upper(body) LIKE '%/123 U%'";

/// A copy of a database of the shared server.
pub fn dump_and_restore(db: &Db) -> Db {
    let (dump, copy) = (format!("{}.dump", db.name()), SERVER.stock_database(""));
    succeed(SERVER.client("pg_dump").args(["--format=custom", "--file", &dump, db.name()]));
    succeed(SERVER.client("pg_restore").args(["--exit-on-error", "--dbname", copy.name(), &dump]));
    copy
}

#[test]
fn a_dump_with_the_extension_in_its_own_schema() {
    for method in METHODS.into_iter().filter(|_| INSTALLATION.has("pg_dump")) {
        let mut db = SERVER.stock_database("");
        db.run("CREATE SCHEMA \"Own schema\"; CREATE EXTENSION pg_regram SCHEMA \"Own schema\"; SET search_path = public, \"Own schema\"");
        create_logs(&mut db, method, 10_000);

        let mut copy = dump_and_restore(&db);
        copy.run("ANALYZE");
        let mut copy = copy.another();
        copy.run("SET search_path = ''");
        assert!(copy.plan(SEARCH).contains("logs_regram"));
        assert_eq!(copy.rows(SEARCH).len(), 10);
        assert!(copy.holds("dfa_values > 0 FROM \"Own schema\".regram_stats()"));
        assert_index_is_whole(&mut copy, "public.logs");
    }
}

#[test]
#[ignore = "needs a second server: make test-versions"]
fn pg_upgrade_keeps_the_indexes() {
    let mut old = Server::new(&INSTALLATION, &[]);
    let databases = METHODS.map(|method| {
        let mut db = old.database("");
        create_logs(&mut db, method, 10_000);
        db.run(&format!("INSERT INTO logs {}", log_lines(10_001, 10_200)));
        // Recent minor releases of 15 give columns an option that the pg_dump of 18.6 trips over.
        db.run("UPDATE pg_attribute SET attoptions = NULL WHERE attrelid = 'logs'::regclass");
        db.name().to_owned()
    });
    let has_checksums = old.connect("postgres").holds("current_setting('data_checksums')::bool");
    old.stop();

    let pg_config = std::env::var_os("NEW_PG_CONFIG").unwrap().into();
    let installation = Arc::new(Installation::without_extension(pg_config).with_extension());
    let mut new = Server::initialized(
        &installation,
        &[if has_checksums { "--data-checksums" } else { "--no-data-checksums" }],
    );
    let mut upgrade = installation.command("pg_upgrade");
    succeed(
        upgrade
            .arg("--no-sync")
            .arg("-b")
            .arg(&INSTALLATION.bin)
            .arg("-d")
            .arg(&old.data)
            .arg("-D")
            .arg(&new.data),
    );
    new.start();

    for name in databases {
        let mut db = new.connect(&name);
        db.run("ANALYZE logs");
        assert_served_by(&mut db, "logs_regram", SEARCH);
        assert_index_is_whole(&mut db, "logs");
        db.run(&format!("INSERT INTO logs {}", log_lines(20_001, 22_000)));
        assert_index_is_whole(&mut db, "logs");
    }
}
