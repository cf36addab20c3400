//! The hooks leave the answers of all kinds of statement as they are.

use crate::support::{METHODS, SERVER, log_lines};

const STATEMENTS: &[&str] = &[
    "SELECT id FROM logs WHERE body ~ '/123 u' OR body ~ '/456 u' OR body ~ '/78 u'",
    "SELECT id FROM logs WHERE upper(body) LIKE '%/123 U%' OR upper(body) LIKE '%/456 U%'",
    "SELECT id FROM logs WHERE (body ~ '/123 u') IS NOT TRUE AND id < 5",
    "SELECT id FROM logs WHERE body LIKE ALL ('{%/123 u%,GET%}')",
    "SELECT id FROM logs WHERE NOT body LIKE ANY ('{GET%,NULL}')",
    "SELECT id FROM logs WHERE body ~ ANY ('{{/123 u,NULL},{/456 u,/78 u}}')",
    "SELECT id FROM logs WHERE body ~ ANY (SELECT pattern FROM wanted)",
    "SELECT id FROM logs WHERE body ~ ANY (ARRAY(SELECT pattern FROM wanted))",
    "SELECT id FROM logs WHERE body ~ (SELECT max(pattern) FROM wanted)",
    "SELECT id FROM logs WHERE body ~ NULL OR body ~ ('/' || id || ' u')",
    "SELECT id FROM logs WHERE 'x' || left(md5('1'), 3) ~ substr(body, 5, 3)",
    "SELECT id FROM logs WHERE body::name ~ '/123 u' OR body::char(70) LIKE '%/456 u%'",
    "SELECT id FROM logs WHERE body COLLATE \"C\" ~* '/123 U'",
    "SELECT id FROM logs WHERE CASE WHEN id > 0 THEN body ~ '/123 u' ELSE body ~ (body || '(') END",
    "SELECT id FROM logs WHERE id < 0 AND regexp_like(body, '(') AND false",
    "SELECT id FROM logs WHERE regexp_like(body, '(')",
    "SELECT id FROM logs WHERE regexp_like(body, 'a', 'g')",
    "SELECT id FROM logs WHERE ctid < '(3,0)' AND body ~ '/12'",
    "SELECT id FROM logs TABLESAMPLE BERNOULLI (50) REPEATABLE (1) WHERE body ~ '/12'",
    "SELECT id FROM logs WHERE body ~ '/123 u' FOR UPDATE",
    "SELECT id, pattern FROM wanted LEFT JOIN logs ON regexp_like(body, pattern)",
    "SELECT id, pattern FROM logs LEFT JOIN wanted ON body ~ pattern WHERE id < 300",
    "SELECT count(*) FROM logs FULL JOIN wanted ON id = length(pattern) AND body !~ pattern",
    "SELECT id FROM wanted LEFT JOIN logs ON id = length(pattern) WHERE regexp_like(coalesce(body, 'T'), 'T')",
    "SELECT pattern FROM wanted WHERE NOT EXISTS (SELECT FROM logs WHERE lower(body) ~ pattern)",
    "SELECT pattern, (SELECT count(*) FROM logs WHERE body ~ pattern) FROM wanted",
    "SELECT id FROM wanted, LATERAL (SELECT id FROM logs WHERE regexp_like(body, pattern, 'i') ORDER BY id LIMIT 2) few",
    "SELECT a.id FROM logs a JOIN logs b USING (id) WHERE a.body ~ '/12' AND regexp_like(b.body, '3 u')",
    "SELECT min(id), max(id) FROM logs WHERE upper(body) LIKE '%/123 U%'",
    "SELECT upper(body), count(*) FROM logs GROUP BY ROLLUP (1) HAVING upper(body) LIKE '%/123 U%'",
    "SELECT id FROM (SELECT * FROM logs UNION ALL SELECT -id, body FROM logs) twice WHERE lower(body) ~ '/123 u'",
    "SELECT id FROM parent WHERE regexp_like(upper(body), '/123 U')",
    "WITH RECURSIVE walk (id) AS (VALUES (123) UNION SELECT logs.id FROM walk, logs WHERE body ~ ('/' || walk.id || ' u')) TABLE walk",
    "UPDATE logs SET body = body || '!' FROM wanted WHERE body ~ pattern RETURNING id",
    "MERGE INTO logs USING wanted ON body ~ pattern AND id % 2 = 0 WHEN MATCHED THEN DELETE",
    "INSERT INTO logs TABLE logs LIMIT 200 ON CONFLICT (id) DO UPDATE SET body = 'new!' WHERE logs.body ~ '/1'",
    "DELETE FROM logs WHERE body LIKE '%!' RETURNING id",
];

#[test]
fn all_kinds_of_statement_have_the_stock_answers() {
    for method in METHODS {
        let mut dbs = [SERVER.stock_database(""), SERVER.database("")];
        for db in &mut dbs {
            db.run(&format!(
                "CREATE TABLE parent (id int, body text);
                 CREATE TABLE logs (PRIMARY KEY (id)) INHERITS (parent);
                 INSERT INTO logs {};
                 CREATE TABLE wanted (pattern) AS VALUES ('/123 u'), ('/456 u'), ('nowhere'), (NULL)",
                log_lines(1, 5000)
            ));
        }
        dbs[1].run(&format!("CREATE INDEX ON logs USING {method} (body {method}_regram_ops)"));
        dbs.iter_mut().for_each(|db| db.run("ANALYZE"));
        for statement in STATEMENTS {
            let [stock, ours] = dbs.each_mut().map(|db| db.answer(statement));
            assert!(!stock.as_ref().is_err_and(|state| state.starts_with("42")), "{statement}");
            assert_eq!(ours, stock, "{method}: {statement}");
        }
    }
}
