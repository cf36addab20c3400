//! An error that passes through our code arrives as it was raised.

use pg_test::Db;

use crate::support::SERVER;

/// Every field of the error that a statement raises.
fn fields(db: &mut Db, sql: &str) -> String {
    format!("{:?}", db.try_rows(sql).expect_err(sql).as_db_error().expect("the backend lives"))
}

#[test]
fn with_all_its_fields_and_in_any_encoding() {
    let options = "ENCODING LATIN1 LOCALE 'C'";
    let [stock, ours] = [false, true].map(|has_index| {
        let mut db = SERVER.database(options);
        db.with_contrib(&["pg_trgm"]).then_some(())?;
        db.run(
            "CREATE TABLE notes AS SELECT n AS id, md5(n::text) AS body FROM generate_series(1, 9000) n;
             CREATE FUNCTION checked(body text) RETURNS text IMMUTABLE LANGUAGE plpgsql AS $$
             BEGIN
                 BEGIN PERFORM 1 / 0; EXCEPTION WHEN OTHERS THEN END;
                 RAISE 'größe' USING ERRCODE = 'AB123', TABLE = 't', COLUMN = 'c', CONSTRAINT = 'k',
                     SCHEMA = 's', DATATYPE = 'd', DETAIL = 'é', HINT = 'h';
             END $$",
        );
        let class = if has_index { "gin_regram_ops" } else { "gin_trgm_ops" };
        db.run(&format!("CREATE INDEX ON notes USING gin (body {class}); ANALYZE notes"));
        let build = format!("CREATE INDEX ON notes USING gin (checked(body) {class})");
        let statements = [
            build.clone(),
            format!("SET LOCAL regram.bulk_build = off; {build}"),
            "SELECT checked(body) FROM notes ORDER BY body <-> 'abc' LIMIT 1".to_owned(),
            "DO $$ BEGIN PERFORM FROM notes WHERE checked(body) > '' ORDER BY body <-> 'abc' LIMIT 1; END $$"
                .to_owned(),
            "SELECT FROM notes WHERE body ~ ANY (ARRAY['x', '(' || id / 9000])".to_owned(),
        ];
        Some(statements.map(|sql| fields(&mut db, &sql)))
    });
    assert_eq!(ours, stock);
}

/// Such an error leaves another resource owner in force, under which nothing can be released.
#[test]
fn from_under_another_resource_owner() {
    let mut db = SERVER.database("");
    db.run(
        "CREATE SEQUENCE calls; CREATE TABLE notes AS SELECT 'row' AS body;
         CREATE FUNCTION counted(body text) RETURNS text IMMUTABLE LANGUAGE plpgsql
         AS $$ BEGIN PERFORM nextval('public.calls'); RETURN body; END $$",
    );
    let mut blocker = db.another();
    blocker.run("BEGIN; ALTER SEQUENCE calls RESTART");
    let build = "CREATE INDEX ON notes USING gin (counted(body) gin_regram_ops)";
    assert_eq!(db.answer(&format!("SET lock_timeout = 50; {build}")), Err("55P03".to_owned()));
    blocker.run("ROLLBACK");
    db.run(build);
}
