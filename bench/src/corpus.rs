//! The tables' text. All but the access log is real, from Debian's packages.

use std::collections::BTreeSet;
use std::fs;
use std::io::Read;
use std::sync::LazyLock;

use fastrand::Rng;
use flate2::read::GzDecoder;
use pg_test::repository;
use walkdir::WalkDir;

#[derive(Clone, Copy)]
pub struct Corpus {
    /// Also the name of its table.
    pub name: &'static str,
    pub rows: fn() -> Vec<String>,
}

pub const CODE_LINES: Corpus = Corpus { name: "code_lines", rows: code_lines };
pub const CODE_FILES: Corpus = Corpus { name: "code_files", rows: code_files };
pub const PROSE: Corpus = Corpus { name: "prose", rows: prose };
pub const JAPANESE: Corpus = Corpus { name: "japanese", rows: japanese };
pub const ACCESS_LOG: Corpus = Corpus { name: "access_log", rows: || access_log(500_000) };
pub const LONG_ACCESS_LOG: Corpus = Corpus { rows: || access_log(5_000_000), ..ACCESS_LOG };

pub const ALL: [Corpus; 5] = [CODE_LINES, CODE_FILES, PROSE, JAPANESE, ACCESS_LOG];

/// Lower-case English words of five to ten letters.
pub static WORDS: LazyLock<Vec<String>> = LazyLock::new(|| {
    let rows = prose();
    let words = rows[..60_000].iter().flat_map(|row| row.split(|c: char| !c.is_alphanumeric()));
    let is_plain = |word: &&str| {
        (5..=10).contains(&word.len()) && word.bytes().all(|byte| byte.is_ascii_lowercase())
    };
    words.filter(is_plain).collect::<BTreeSet<_>>().into_iter().map(str::to_owned).collect()
});

pub fn word(rng: &mut Rng) -> &'static str {
    &WORDS[rng.usize(..WORDS.len())]
}

/// A file of a package that is installed, or that `scripts/setup` has unpacked.
fn read(path: &str, package: &str) -> Vec<u8> {
    let unpacked = repository().join(format!("target/{package}{path}"));
    let bytes = fs::read(path).or_else(|_| fs::read(unpacked));
    bytes.unwrap_or_else(|error| panic!("{path}, of the package {package}: {error}"))
}

/// Each file of Go's standard library: large values, mostly compressed.
fn code_files() -> Vec<String> {
    let installed = fs::read_dir("/usr/share").unwrap().map(|entry| entry.unwrap().path());
    let go = installed
        .filter(|path| path.to_string_lossy().contains("/go-1.") && path.join("src").is_dir())
        .max()
        .expect("the package golang-src is installed");
    let entries = WalkDir::new(go.join("src")).sort_by_file_name().into_iter();
    entries
        .map(|entry| entry.unwrap().into_path())
        .filter(|path| path.is_file() && path.extension().is_some_and(|ending| ending == "go"))
        .map(|path| String::from_utf8_lossy(&fs::read(path).unwrap()).replace('\0', ""))
        .collect()
}

/// Every second line of those files that is not blank.
fn code_lines() -> Vec<String> {
    let files = code_files();
    let lines = files.iter().flat_map(|file| file.lines());
    lines.filter(|line| !line.trim().is_empty()).step_by(2).map(str::to_owned).collect()
}

/// The paragraphs of an English dictionary.
fn prose() -> Vec<String> {
    let (packed, mut latin1) = (read("/usr/share/dictd/gcide.dict.dz", "dict-gcide"), Vec::new());
    GzDecoder::new(&packed[..]).read_to_end(&mut latin1).unwrap();
    encoding_rs::mem::decode_latin1(&latin1)
        .split("\n\n")
        .map(|paragraph| paragraph.split_whitespace().collect::<Vec<_>>().join(" "))
        .filter(|paragraph| !paragraph.is_empty())
        .collect()
}

/// The entries of two Japanese-English dictionaries.
fn japanese() -> Vec<String> {
    let bytes = ["edict", "enamdict"].map(|name| read(&format!("/usr/share/edict/{name}"), name));
    encoding_rs::EUC_JP.decode(&bytes.concat()).0.lines().map(str::to_owned).collect()
}

/// The Latin spellings of the names in one of them.
pub fn names() -> Vec<String> {
    let bytes = read("/usr/share/edict/enamdict", "enamdict");
    let text = encoding_rs::EUC_JP.decode(&bytes).0;
    let spelling =
        |line: &str| Some(line.split_once(") ")?.1.split(['/', '(']).next()?.trim().to_owned());
    text.lines().filter_map(spelling).collect()
}

/// Generated web-server lines. They have few distinct characters, so all trigrams are common.
fn access_log(lines: usize) -> Vec<String> {
    fn weighted<T: Copy>(rng: &mut Rng, choices: &[(T, u32)]) -> T {
        let mut left = rng.u32(..choices.iter().map(|choice| choice.1).sum::<u32>());
        let is_drawn =
            |choice: &&(T, u32)| left.checked_sub(choice.1).map(|rest| left = rest).is_none();
        choices.iter().find(is_drawn).unwrap().0
    }

    let rng = &mut Rng::with_seed(1);
    let line = |number: usize| {
        let day = 1 + number * 25 / lines;
        let [hour, minute, second] = [24, 60, 60].map(|end| rng.u8(..end));
        let [net, subnet, host] = [64, 256, 256].map(|end| rng.u16(..end));
        let method = weighted(rng, &[("GET", 80), ("POST", 15), ("PUT", 4), ("DELETE", 1)]);
        let resource = rng.choice(["users", "orders", "items", "carts"]).unwrap();
        let path = format!("/api/v{}/{resource}/{}", rng.u8(1..4), rng.u32(..1_000_000));
        let status = weighted(rng, &[(200, 900), (301, 40), (404, 55), (500, 4), (503, 1)]);
        let domain = rng.choice(["com", "org", "net"]).unwrap();
        let user = format!("{}.{}@example.{domain}", word(rng), word(rng));
        let [a, b, c, d, e] = [32, 16, 12, 14, 48].map(|bits| rng.u64(..1 << bits));
        let request = format!("{a:08x}-{b:04x}-4{c:03x}-{:04x}-{e:012x}", 0x8000 | d);
        let took = (-80.0 * (1.0 - rng.f64()).ln()) as u32;
        format!(
            "2025-03-{day:02}T{hour:02}:{minute:02}:{second:02}Z 10.{net}.{subnet}.{host} \
             \"{method} {path}\" {status} user={user} req={request} took={took}ms"
        )
    };
    (0..lines).map(line).collect()
}
