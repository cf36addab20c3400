//! Known traps, and every input that a random test or the fuzzer ever found.

use pg_test::literal;

use crate::support::{Locale, Twins};

/// A subject, and a condition that is hard to get right on it in some locale.
const CASES: &[(&str, &str)] = &[
    // Case
    ("οδυσσευς", "body ILIKE '%ΟΔΥΣΣΕΥΣ%'"),
    ("ΑΣΑ", "body ILIKE 'ΑΣ%'"),
    ("ısparta", "body ILIKE 'ISPARTA'"),
    ("İstanbul", "body ILIKE 'i_stanbul' OR body ~* '^istanbul'"),
    ("İab", r"body ILIKE U&'i\0307ab'"),
    ("bıt", "body ~* 'BIT'"),
    ("Straße", "upper(body) LIKE '%STRASSE%'"),
    ("STRAẞE", "lower(body) LIKE '%straße%'"),
    ("ﬁnal", "upper(body) ~ '^FINAL'"),
    ("kelvin", r"body ~* '\u212Aelvin'"),
    ("\u{212A}elvin", "body ILIKE 'kelvin'"),
    ("ǅungla", "body ~* 'ǅungla'"),
    ("ǅungla", "body ~* '[[.ǅ.]]ungla'"),
    ("ÌÍĨ", "lower(body) ~ '^i.{2}i'"),
    ("漢字", "body ~* '^[[:upper:]]+$'"),
    // The dialect
    ("a\u{8}b", r"body ~ 'a\bb'"),
    ("a\\b", r"body ~ 'a\Bb'"),
    ("a{,3}", "body ~ 'a{,3}'"),
    ("Л", r"body ~ '\x41B'"),
    (" 0", r"body ~ '\400'"),
    ("one\ntwo\n", "body ~ 'two$'"),
    ("one\ntwo\n", "body ~ '(?n)^two$'"),
    ("one\ntwo\n", "body ~ '(?w)e.^t'"),
    ("aaa", "body ~ '^a(?#x)*$'"),
    ("a.c", "body ~ '***=a.c'"),
    ("a+", "body ~ '(?b)a+$'"),
    ("", r"body ~ '\Y'"),
    ("née là", r"body ~ '\mlà\M'"),
    ("the the", r"body ~* '\m(\w+) \1\M'"),
    ("a b", "body ~ 'a[[.space.]]b'"),
    ("abc", "body ~ '$abc'"),
    // Short patterns and the edges of a value
    ("x->y", "body LIKE '%->%'"),
    ("東京都", "body LIKE '%東京%'"),
    ("quiz", "body LIKE '%z'"),
    ("q", "body LIKE '_'"),
    ("100%", "body LIKE '%0!%' ESCAPE '!'"),
    ("abab", "body SIMILAR TO '(ab)+'"),
    // Errors that depend on the rows
    ("abc", r"body LIKE 'ab\'"),
    ("abc", r"body LIKE 'nowhere\'"),
    ("abc", "body ~ ANY (ARRAY['', '('])"),
    ("abc", "body ~ ANY (ARRAY['b', '('])"),
    ("abc", "(body LIKE ANY ('{}')) IS FALSE"),
    ("abc", "body NOT LIKE ALL ('{%b%,%z%}')"),
];

#[test]
fn hard_cases_have_the_stock_answers_in_every_utf8_locale() {
    for locale in Locale::all().into_iter().filter(|locale| !locale.database.contains("ENCODING")) {
        let mut twins = Twins::new(locale);
        twins.load(CASES.iter().map(|case| case.0.to_owned()).collect());
        let found =
            CASES.iter().filter(|case| twins.agree_on(case.1).is_ok_and(|rows| !rows.is_empty()));
        assert!(
            found.count() > 20 || locale.collation.contains("deterministic = false"),
            "{locale:?}"
        );
    }
}

#[test]
fn groups_follow_the_servers_rules() {
    let mut db = Twins::new(Locale::DEFAULT).ours;
    for (body, pattern) in [
        ("abcd", "(a|ab)(c|bcd)(d*)"),
        ("weeknights", "(week|wee)(night|knights)"),
        ("abababa", "(a|ab|aba|ba)*"),
        ("bc", "(a*)*"),
        ("abc01234xyz", "(.*?)(\\d+)(.*)"),
        ("ab", "((a)|b)+"),
        ("été, là", "(\\w*)"),
    ] {
        let arguments = format!("{}, {}", literal(body), literal(pattern));
        let expected = db.rows(&format!("SELECT regexp_matches({arguments}, 'g')"));
        assert_eq!(
            db.rows(&format!("SELECT groups FROM regram_matches({arguments})")),
            expected,
            "{pattern}"
        );
    }
}

/// Every character and its cases have the same keys, in every collation of the server's own.
#[test]
fn no_collation_cases_a_character_out_of_its_keys() {
    for locale in Locale::all().into_iter().filter(|locale| locale.database.is_empty()) {
        let mut db = Twins::new(locale).ours;
        let strays = db.rows(
            "WITH chars AS MATERIALIZED (
                 SELECT n, coalesce((SELECT body FROM by_gin), chr(n)) c
                 FROM generate_series(1, 125300) n WHERE n NOT BETWEEN 55296 AND 57343)
             SELECT to_hex(n) FROM chars, unnest(ARRAY[lower(c), upper(c)]) other
             WHERE CASE WHEN other <> c COLLATE \"C\" THEN regram_trigrams(other) <> regram_trigrams(c) COLLATE \"C\" END",
        );
        assert_eq!(strays, [""; 0], "{locale:?}");
    }
}

#[test]
fn compressed_values_match_wherever_the_match_is() {
    let mut twins = Twins::new(Locale::DEFAULT);
    let methods = twins
        .ours
        .rows("SELECT unnest(enumvals) FROM pg_settings WHERE name = 'default_toast_compression'");
    let text: Vec<char> =
        (0..9000).map(|n| format!("{n} é ")).collect::<String>().chars().collect();
    let with_needle =
        |at| [&text[..at], &['N', 'é', 'e', 'd'], &text[at..]].concat().into_iter().collect();
    for method in methods {
        twins.ours.run(&format!("SET default_toast_compression = {method}"));
        twins.load([0, 860, 866, 870, 3550, 14_000, text.len()].map(with_needle).to_vec());
        assert_eq!(
            twins.ours.text("SELECT pg_column_compression(body) FROM by_gin WHERE id = 0"),
            method
        );
        for condition in [
            "LIKE '%Néed%'",
            "ILIKE '%nÉED%'",
            "~ 'Néed$'",
            "~ '^Néed'",
            r"~ '\yNéed\y'",
            "~ 'é $'",
            "!~ 'd.*8999'",
        ] {
            twins.agree_on(&format!("body {condition}")).unwrap();
        }
    }
}
