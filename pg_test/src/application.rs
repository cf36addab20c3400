//! A small application: its tables, and random statements of the shapes that such ones send.

use fastrand::Rng;

use crate::Db;

/// Words that are in no row, in few, in many, in most, and only at either end of the table.
const WORDS: [&str; 8] =
    ["quixotry", "zebrawood", "harbour", "window", "the", "earliest", "freshest", "xq"];

/// `#` is a table, `?` a word, and `@` a misspelt name.
const SHAPES: [&str; 33] = [
    "SELECT count(*) FROM # WHERE MATCH",
    "SELECT id FROM # WHERE MATCH ORDER BY id LIMIT 20",
    "SELECT id FROM # WHERE MATCH ORDER BY id DESC LIMIT 20",
    "SELECT id FROM # WHERE MATCH ORDER BY id DESC LIMIT 20 OFFSET 200",
    "SELECT id FROM # WHERE MATCH AND body ILIKE '%the%' ORDER BY id DESC LIMIT 20",
    "SELECT name FROM # WHERE MATCH ORDER BY name LIMIT 10",
    "SELECT count(*) FROM (SELECT FROM # WHERE MATCH LIMIT 10) few",
    "SELECT EXISTS (SELECT FROM # WHERE MATCH)",
    "SELECT tenant, count(*) FROM # WHERE MATCH GROUP BY 1 ORDER BY 2 DESC, 1 LIMIT 10",
    "SELECT DISTINCT ON (tenant) id FROM # WHERE MATCH ORDER BY tenant, id DESC LIMIT 100",
    "SELECT id, rank() OVER (ORDER BY tenant) FROM # WHERE MATCH ORDER BY id LIMIT 20",
    "SELECT max(id) FROM # WHERE MATCH",
    "SELECT count(*) FROM # WHERE MATCH AND tenant = 7",
    "SELECT id FROM # WHERE MATCH AND tenant = 0 ORDER BY id DESC LIMIT 20",
    "SELECT id FROM # WHERE MATCH AND tenant = 999 ORDER BY id DESC LIMIT 20",
    "SELECT count(*) FROM # WHERE MATCH AND id BETWEEN 5000 AND 5300",
    "SELECT count(*) FROM # WHERE MATCH OR name ILIKE '%' || ? || '%'",
    "SELECT tenants.id, count(*) FROM # t JOIN tenants ON tenants.id = tenant WHERE MATCH GROUP BY 1 ORDER BY 2 DESC, 1 LIMIT 3",
    "SELECT t.id FROM # t JOIN tenants ON tenants.id = tenant WHERE MATCH AND plan = 'gold' ORDER BY t.id DESC LIMIT 20",
    "SELECT count(*) FROM # t WHERE MATCH AND NOT EXISTS (SELECT FROM flags WHERE item = t.id)",
    "SELECT count(*) FROM tenants WHERE id < 12 AND EXISTS (SELECT FROM # WHERE tenant = tenants.id AND MATCH)",
    "SELECT sum(top.id) FROM tenants, LATERAL (SELECT id FROM # WHERE tenant = tenants.id AND MATCH ORDER BY id DESC LIMIT 3) top WHERE tenants.id < 12",
    "SELECT sum(top.id) FROM unnest(ARRAY[?, 'window']) word, LATERAL (SELECT id FROM # WHERE body ILIKE '%' || word || '%' ORDER BY id DESC LIMIT 3) top",
    "SELECT count(*) FROM #_page(?)",
    "SELECT count(*) FROM # WHERE name % @",
    "SELECT count(*) FROM # WHERE name % initcap(@) AND tenant < 50",
    "SELECT count(*) FROM # WHERE name % ANY (ARRAY[@, 'Nobody Atall'])",
    "SELECT id FROM # WHERE ? <% body ORDER BY id DESC LIMIT 20",
    "SELECT name <-> @ FROM # ORDER BY 1 LIMIT 5",
    "SELECT name <-> @ FROM # WHERE name % @ ORDER BY 1 LIMIT 1",
    "SELECT name <-> @ FROM # WHERE MATCH ORDER BY 1 LIMIT 5",
    "SELECT name <-> @ FROM # WHERE tenant = 7 ORDER BY 1 LIMIT 5",
    "SELECT sum(best) FROM tenants, LATERAL (SELECT name <-> @ AS best FROM # WHERE tenant = tenants.id + 195 ORDER BY 1 LIMIT 1) top WHERE tenants.id < 12",
];

const MATCHES: [&str; 5] = [
    "body ILIKE '%' || ? || '%'",
    "body LIKE '%' || ? || '%'",
    "body ~* ?",
    r"body ~ ('\m' || ? || '\M')",
    "body ILIKE ANY (ARRAY['%' || ? || '%', '%nothing%'])",
];

const TABLES: &str = "
    CREATE EXTENSION pg_trgm;
    CREATE FUNCTION word(seed text, syllables int) RETURNS text IMMUTABLE LANGUAGE sql
        RETURN translate(left(md5(seed), 2 * syllables), '0123456789', 'ghiklmnoru');
    CREATE TABLE items AS
    SELECT n AS id, CASE WHEN n % 3 = 0 THEN 0 ELSE n % 200 END AS tenant,
           initcap(word(n || 'a', 3) || ' ' || word(n || 'b', 4)) AS name,
           concat_ws(' ', word(n || 'c', 4), CASE WHEN n % 5 < 3 THEN 'the' END, word(n % 500 || 'd', 3),
                     CASE WHEN n % 4999 = 77 THEN 'zebrawood' WHEN n % 199 = 3 THEN 'harbour' WHEN n % 13 = 0 THEN 'window' END,
                     CASE WHEN n < ROWS / 50 THEN 'earliest' WHEN n > ROWS - ROWS / 50 THEN 'freshest' END, word(n || 'e', 5)) AS body
    FROM generate_series(1, ROWS) n;
    CREATE TABLE events (LIKE items) PARTITION BY RANGE (id);
    DO $$ BEGIN FOR part IN 0..5 LOOP
        EXECUTE format('CREATE TABLE events_%s PARTITION OF events FOR VALUES FROM (%s) TO (%s)', part, part * (ROWS / 6 + 1), (part + 1) * (ROWS / 6 + 1));
    END LOOP; END $$;
    INSERT INTO events TABLE items;
    CREATE TABLE tenants AS SELECT n AS id, CASE WHEN n % 20 = 1 THEN 'gold' ELSE 'free' END AS plan FROM generate_series(0, 199) n;
    CREATE TABLE flags AS SELECT n * 7 AS item FROM generate_series(1, ROWS / 20) n;
    ALTER TABLE tenants ADD PRIMARY KEY (id)";

const EACH_TABLE: &str = "
    ALTER TABLE # ADD PRIMARY KEY (id);
    CREATE INDEX ON # (tenant);
    CREATE INDEX ON # USING gin (body gin_?_ops);
    CREATE INDEX ON # USING gin (name gin_?_ops);
    CREATE FUNCTION #_page(word text) RETURNS SETOF int STABLE SECURITY DEFINER LANGUAGE sql
        AS $$ SELECT id FROM # WHERE body ILIKE '%' || word || '%' ORDER BY id DESC LIMIT 20 $$";

/// Makes the tables with the indexes of `regram` or of `trgm`, which gets GiST for its nearest rows.
pub fn create(db: &mut Db, extension: &str, rows: usize) {
    db.run(&TABLES.replace("ROWS", &rows.to_string()));
    for table in ["items", "events"] {
        db.run(&EACH_TABLE.replace('#', table).replace('?', extension));
        if extension == "trgm" {
            db.run(&format!(
                "CREATE INDEX ON {table} USING gist (name gist_trgm_ops (siglen = 64))"
            ));
        }
    }
    db.run("VACUUM ANALYZE");
}

/// A statement, with what prepares it.
pub struct Statement {
    pub setup: String,
    pub query: String,
}

/// Seeded statements without end, for the tables in a database. A third have generic plans.
pub fn statements(db: &mut Db, seed: u64) -> impl Iterator<Item = Statement> + use<> {
    let mut names = db.rows(
        "SELECT overlay(name PLACING 'x' FROM 4) FROM items WHERE id % 997 = 0 ORDER BY id LIMIT 9",
    );
    names.extend(["Qwzx Vjjq", "Ga"].map(String::from));
    let mut rng = Rng::with_seed(seed);
    std::iter::repeat_with(move || {
        let mut pick = |choices: &[&'static str]| choices[rng.usize(..choices.len())];
        let shape = pick(&SHAPES)
            .replace("MATCH", pick(&MATCHES))
            .replace('#', pick(&["items", "items", "events"]));
        let [word, name] = [pick(&WORDS), &names[rng.usize(..names.len())]].map(crate::literal);
        if rng.u8(..3) > 0 {
            return Statement {
                setup: String::new(),
                query: shape.replace('?', &word).replace('@', &name),
            };
        }
        let generic = shape.replace('?', "$1").replace('@', "$2");
        Statement {
            setup: format!(
                "DEALLOCATE ALL; SET plan_cache_mode = force_generic_plan; PREPARE search(text, text) AS {generic}"
            ),
            query: format!("EXECUTE search({word}, {name})"),
        }
    })
}
