//! After a crash, on a standby and beside maintenance, an index agrees with its table.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;

use pg_test::{Db, Server};

use crate::support::{
    INSTALLATION, METHODS, SERVER, assert_gin_is_sound, assert_index_is_whole, assert_served_by,
    create_logs, is_bulk_built, log_lines, wait_until,
};

/// Inserts, updates and deletes until it is told to stop or the server is gone.
fn write(mut db: Db, table: &str, writer: i64, stop: &AtomicBool) {
    for first in (writer * 1_000_000..).step_by(50).take(2000).take_while(|_| !stop.load(Relaxed)) {
        let batch = format!(
            "INSERT INTO {table} {};
             UPDATE {table} SET body = 'Put a ' || body WHERE id = {first};
             DELETE FROM {table} WHERE id BETWEEN {first} - 20 AND {first} - 10",
            log_lines(first, first + 49)
        );
        if let Err(error) = db.try_rows(&batch) {
            assert!(error.code().is_none(), "{error:?}");
            return;
        }
    }
}

#[test]
fn kill_9_during_inserts_and_a_build() {
    for method in METHODS {
        let mut server = Server::new(&INSTALLATION, &["gin_pending_list_limit = 128kB"]);
        let mut db = server.database("");
        let index = format!("USING {method} (body {method}_regram_ops)");
        create_logs(&mut db, method, 3000);
        db.run(&format!(
            "CREATE UNLOGGED TABLE unlogged AS TABLE logs; CREATE INDEX ON unlogged {index};
             CREATE TABLE building AS TABLE logs;
             CREATE FUNCTION stall(id int) RETURNS bool IMMUTABLE LANGUAGE plpgsql
                 AS 'BEGIN IF id = 2900 THEN PERFORM pg_sleep(600); END IF; RETURN true; END'"
        ));
        assert_index_is_whole(&mut db, "unlogged");

        let (writer, mut builder, never) = (db.another(), db.another(), AtomicBool::new(false));
        thread::scope(|scope| {
            scope.spawn(|| write(writer, "logs", 1, &never));
            scope.spawn(|| {
                builder
                    .try_rows(&format!("CREATE INDEX ON building {index} WHERE stall(id)"))
                    .unwrap_err()
            });
            wait_until(&mut db, "count(*) > 6000 FROM logs");
            wait_until(&mut db, "count(*) = 1 FROM pg_stat_activity WHERE wait_event = 'PgSleep'");
            server.crash();
        });
        server.start();

        assert!(server.log().contains("redo done"));
        let mut db = db.another();
        assert!(db.holds("count(*) > 6000 AND NOT EXISTS (TABLE unlogged) FROM logs"));
        db.run(&format!(
            "CREATE INDEX ON building {index}; INSERT INTO unlogged {}",
            log_lines(1, 2000)
        ));
        ["logs", "building", "unlogged"]
            .iter()
            .for_each(|table| assert_index_is_whole(&mut db, table));
    }
}

#[test]
fn a_build_survives_a_crash_at_every_wal_level() {
    for level in ["minimal", "replica"] {
        let level = format!("wal_level = {level}");
        let mut server =
            Server::new(&INSTALLATION, &[&level, "max_wal_senders = 0", "wal_skip_threshold = 0"]);
        let mut db = server.database("");
        db.run(&format!("CREATE TABLE logs (id, body) AS {}", log_lines(1, 20_000)));
        for (number, how) in (1..).zip(["", "CONCURRENTLY"]) {
            db.run("DROP INDEX IF EXISTS tested");
            db.run(&format!("CREATE INDEX {how} tested ON logs USING gin (body gin_regram_ops)"));
            assert!(is_bulk_built(&mut db, "tested"));
            db.run(&format!(
                "INSERT INTO logs {}",
                log_lines(number * 100_000, number * 100_000 + 3000)
            ));
            db.run(&format!("DELETE FROM logs WHERE id % 5 = {number}"));
            db.run("VACUUM logs");
            db.run("INSERT INTO logs VALUES (0, 'Put a commit last, which flushes the WAL')");
            server.crash();
            server.start();
            db = db.another();
            assert_index_is_whole(&mut db, "logs");
            assert_gin_is_sound(&mut db, "tested");
        }
    }
}

#[test]
fn a_streaming_standby() {
    if !INSTALLATION.has("pg_basebackup") {
        return;
    }
    let primary = Server::new(&INSTALLATION, &[]);
    let standby = primary.standby();
    for method in METHODS {
        let mut db = primary.database("");
        create_logs(&mut db, method, 10_000);
        db.run(&format!(
            "DELETE FROM logs WHERE id % 7 = 0; INSERT INTO logs {}",
            log_lines(10_001, 12_000)
        ));
        db.run("VACUUM logs");
        db.run(&format!("INSERT INTO logs {}", log_lines(12_001, 12_500)));
        let written = db.text("SELECT pg_current_wal_lsn()");
        wait_until(
            &mut standby.connect("postgres"),
            &format!("pg_last_wal_replay_lsn() >= '{written}'"),
        );

        let mut replica = standby.connect(db.name());
        assert_served_by(&mut replica, "logs_regram", "SELECT id FROM logs WHERE body ~ '/123 u'");
        assert_index_is_whole(&mut replica, "logs");
        for query in [
            "SELECT count(*) FROM logs",
            "SELECT regram_explain('logs_regram', '/123 user=', '~')->'query'",
        ] {
            assert_eq!(replica.text(query), db.text(query));
        }
    }
}

#[test]
fn writers_beside_vacuum_and_concurrent_builds() {
    for method in METHODS {
        let mut db = SERVER.database("");
        create_logs(&mut db, method, 3000);
        let (stop, writers) = (AtomicBool::new(false), [db.another(), db.another()]);
        thread::scope(|scope| {
            for (number, writer) in (1..).zip(writers) {
                let stop = &stop;
                scope.spawn(move || write(writer, "logs", number, stop));
            }
            for maintenance in [
                "VACUUM logs",
                &format!(
                    "CREATE INDEX CONCURRENTLY ON logs USING {method} (body {method}_regram_ops)"
                ),
                "DROP INDEX CONCURRENTLY logs_regram",
                "VACUUM logs",
            ] {
                db.run(maintenance);
                db.run("BEGIN ISOLATION LEVEL REPEATABLE READ");
                assert_index_is_whole(&mut db, "logs");
                db.run("COMMIT");
            }
            stop.store(true, Relaxed);
        });
        assert!(db.holds("count(*) > 3000 FROM logs"));
        assert_index_is_whole(&mut db, "logs");
    }
}
