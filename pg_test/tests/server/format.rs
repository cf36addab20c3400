//! The stored format, pinned. If this fails, existing indexes lose rows: see `docs/format.md`.

use pg_regram::locale::Encoding;
use pg_regram::trigram::{self, FORMAT_VERSION, signature};
use pg_test::literal;

use crate::support::SERVER;

/// A value, its GIN keys, and its GiST key at the default `siglen` and at 4. They were worked out
/// from the specification, not by this code.
const PINNED: [(&str, &[i64], &str, &str); 4] = [
    ("", &[0x1, 0x7FFFFC0000000000], "1e4f01", "1e4f01"),
    (
        "Go!",
        &[0x1, 0x840000000000, 0x19C000DE00021, 0x1BC0004200000, 0x7FFFFC000CE0006F],
        "30be6f43ad79fdef01",
        "4020208002",
    ),
    (
        "İß",
        &[0x1, 0x200000, 0x1A4000E600073, 0x1CC0000000000, 0x1CC000E600000, 0x7FFFFC000D200073],
        "0df633d89844aba8acff01",
        "4200280002",
    ),
    (
        "ΆΣ東",
        &[0x1, 0x200000, 0xEC40078606771, 0xF0C0CEE200000, 0x19DC40000000000, 0x7FFFFC00762003C3],
        "4ac5aba8bc09d817f54801",
        "0002a04802",
    ),
];

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

#[test]
fn the_keys_are_exactly_these() {
    assert_eq!(FORMAT_VERSION, 1);
    for (value, gin, gist, short_gist) in PINNED {
        let keys: Vec<i64> =
            trigram::keys(value.as_bytes(), Encoding::Utf8).iter().map(|key| key.0).collect();
        let signatures = [signature::DEFAULT_SIGLEN, 4]
            .map(|siglen| hex(&signature::of_value(value.as_bytes(), Encoding::Utf8, siglen)));
        assert_eq!(
            (&keys[..], signatures),
            (gin, [gist, short_gist].map(str::to_owned)),
            "{value}"
        );
    }
}

#[test]
fn the_index_files_hold_them() {
    let mut db = SERVER.database("");
    db.run(&format!(
        "CREATE TABLE pinned (body) AS VALUES ({});
         CREATE INDEX by_gin ON pinned USING gin (body gin_regram_ops);
         CREATE INDEX by_gist ON pinned USING gist (body gist_regram_ops)",
        PINNED.map(|pinned| literal(pinned.0)).join("), (")
    ));
    db.run("CHECKPOINT");
    let [gin_file, gist_file] = ["by_gin", "by_gist"].map(|index| {
        db.text(&format!("SELECT pg_read_binary_file(pg_relation_filepath('{index}'))"))
    });
    for (value, gin, gist, _) in PINNED {
        assert!(gin.iter().all(|key| gin_file.contains(&hex(&key.to_ne_bytes()))), "{value}");
        assert!(gist_file.contains(gist), "{value}");
    }
}
