//! Families of patterns that grow with `n`, each hard on another stage of compiling.

/// A name, an operator, and the pattern of a size.
pub type Family = (&'static str, &'static str, fn(usize) -> String);

fn han(n: usize) -> char {
    char::from_u32(0x4E00 + (n % 20_000) as u32).unwrap()
}

fn word(n: usize) -> String {
    let mut rng = fastrand::Rng::with_seed(n as u64);
    (0..6).map(|_| rng.lowercase()).collect()
}

fn each(n: usize, piece: fn(usize) -> String) -> String {
    (0..n).map(piece).collect()
}

pub const FAMILIES: [Family; 17] = [
    ("a long literal", "LIKE", |n| format!("%{}%", each(n, word))),
    ("a long literal in any case", "ILIKE", |n| format!("%{}%", each(n, |n| word(n) + "é"))),
    ("a run before wildcards", "LIKE", |n| format!("%{}{}b%", "a".repeat(n), "_".repeat(n))),
    ("many stretches", "LIKE", |n| "%a_".repeat(n / 30)),
    ("a wide alphabet", "LIKE", |n| each(n / 3, |n| han(n).into()) + &"_".repeat(n)),
    ("wide classes", "~", |n| each(n / 3, |n| format!("{}[^{}]", han(n), han(n * 7)))),
    ("a wide set, often", "~", |n| {
        format!("{}({}){{50}}", each(n / 3, |n| han(n).into()), each(n / 300, |_| ".".into()))
    }),
    ("ranges in any case", "~*", |n| {
        each(n / 10, |n| format!("[ā-{}]", char::from_u32(0x200 + n as u32 % 900).unwrap()))
    }),
    ("wide ranges in any case", "~*", |n| {
        format!("[{}]", each(n / 30, |n| format!("a-{}", han(n))))
    }),
    ("an alternation", "~", |n| each(n, |n| word(n) + "|") + "x"),
    ("an alternation in a loop", "~", |n| format!("({}x)+y", each(n / 10, |n| word(n) + "|"))),
    ("words with their edges", "~*", |n| each(n / 10, |n| format!(r"\m{}\M|", word(n))) + "x"),
    ("nested repetitions", "~", |n| {
        format!("{}.{}", "(?:".repeat(n / 310), "){4}".repeat(n / 310))
    }),
    ("nested loops", "~", |n| format!("{}a{}", "(".repeat(n / 310), ")+".repeat(n / 310))),
    ("long repetitions", "~", |n| r"\w{255}".repeat(n)),
    ("references to a wide set", "~", |n| {
        format!("([{}]){}", each(n / 4, |n| han(2 * n).into()), r"\1".repeat(n))
    }),
    ("many groups", "~", |n| "(a)".repeat(n / 10) + &r"\1".repeat(n / 10)),
];
