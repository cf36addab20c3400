//! Random patterns, valid and broken, with subjects that match them or nearly do.

use fastrand::Rng;

/// Texts that are made along with each piece of a pattern.
const SAMPLES: usize = 3;

/// Characters in groups whose members case mappings confuse. All text is drawn from some groups.
pub type Alphabet = &'static [&'static str];

pub const ASCII: Alphabet = &[
    "aA",
    "bB",
    "cC",
    "iI",
    "kK",
    "sS",
    "zZ",
    "01",
    "_-",
    " \n\t",
    ".$+",
    "%\\",
    "(]{",
    "'\"&",
    "\u{8}\u{1A}\u{1F}",
];
pub const UNICODE: Alphabet = &[
    "iIİı",
    "iI\u{307}\u{300}",
    "ìÌĮįjJ\u{301}",
    "kK\u{212A}",
    "sSſßẞ",
    "σΣς",
    "αΑᾳᾼάΐι\u{345}",
    "ǄǅǆŉǰﬁF",
    "éÉe",
    "жЖёЁ",
    "東京と",
    "٣２²",
    "µμΜÿŸ",
    "ȺⱥÅ\u{212B}å",
    "\u{A0}\u{2003}\u{85}",
    "𐐀𐐨🦀",
    "ևԵւⴀႠაᲐ",
    "⊢⊣ⓐⒶ",
];
pub const LATIN1: Alphabet = &["éÉe", "ßsS", "ÿµ", "ìÌíÍiI", "\u{A0}\u{85}", "ªº²×", "þÞ"];
pub const WIN1251: Alphabet = &["жЖ", "ёЁеЕ", "іІiI", "µ№", "ђЂ", "\u{A0}«", "яЯ"];
pub const EUC_JP: Alphabet =
    &["東京", "あア", "ｱｲ", "Ａａ", "σΣς", "жЖ", "éÉß", "丂\u{3000}", "iIİı"];

/// A pattern, or a piece of one, with texts that it is likely to match.
#[derive(Clone, Default)]
pub struct Piece {
    pub pattern: String,
    pub samples: [String; SAMPLES],
}

impl Piece {
    fn new(pattern: impl Into<String>, sample: impl FnMut(usize) -> String) -> Self {
        Self { pattern: pattern.into(), samples: std::array::from_fn(sample) }
    }

    fn bare(pattern: &str) -> Self {
        Self { pattern: pattern.to_owned(), ..Self::default() }
    }

    fn then(self, next: Self) -> Self {
        Self::new(self.pattern + &next.pattern, |at| {
            [&*self.samples[at], &next.samples[at]].concat()
        })
    }
}

pub struct Generator {
    pub rng: Rng,
    beyond_ascii: Alphabet,
    /// The groups of characters in use. Few, so that patterns match each other's subjects too.
    groups: Vec<Vec<char>>,
    /// The capturing groups of the regex being made, once they are closed.
    captures: Vec<Option<Piece>>,
}

impl Generator {
    pub fn new(seed: u64, beyond_ascii: Alphabet) -> Self {
        Self { rng: Rng::with_seed(seed), beyond_ascii, groups: Vec::new(), captures: Vec::new() }
    }

    /// Picks the characters for the next patterns.
    pub fn change_letters(&mut self) {
        let counts = [(ASCII, self.rng.usize(1..6)), (self.beyond_ascii, self.rng.usize(0..4))];
        let sources =
            counts.into_iter().flat_map(|(alphabet, count)| std::iter::repeat_n(alphabet, count));
        self.groups = sources.map(|alphabet| self.pick(alphabet).chars().collect()).collect();
    }

    pub fn pick<T: Copy>(&mut self, options: &[T]) -> T {
        options[self.rng.usize(..options.len())]
    }

    pub fn one_in(&mut self, n: u32) -> bool {
        self.rng.u32(..n) == 0
    }

    fn char(&mut self) -> char {
        let group = &self.groups[self.rng.usize(..self.groups.len())];
        group[self.rng.usize(..group.len())]
    }

    pub fn text(&mut self, most: usize) -> String {
        (0..self.rng.usize(..=most)).map(|_| self.char()).collect()
    }

    /// A sample as it is or slightly changed, often with other text around it.
    pub fn subject(&mut self, sample: &str) -> String {
        let mut chars: Vec<char> = sample.chars().take(40).collect();
        for _ in 0..self.pick(&[0, 0, 1, 1, 2, 4]) {
            let at = self.rng.usize(..=chars.len());
            let group =
                chars.get(at).and_then(|c| self.groups.iter().find(|group| group.contains(c)));
            match (self.rng.u8(..4), group) {
                (0, _) => chars.insert(at, self.char()),
                (1, Some(_)) => drop(chars.remove(at)),
                (_, Some(group)) => chars[at] = group[self.rng.usize(..group.len())],
                _ => {}
            }
        }
        let around = self.pick(&[0, 0, 3, 3, 70]);
        self.text(around) + &String::from_iter(chars) + &self.text(around)
    }

    pub fn like(&mut self) -> Piece {
        let mut like = Piece::default();
        let last = self.rng.usize(..10);
        for at in 0..=last {
            let wildcard = self.one_in(if at == 0 || at == last { 2 } else { 8 });
            like = like.then(match self.char() {
                _ if wildcard => Piece::new("%", |_| self.text(3)),
                _ if self.one_in(10) => Piece::new("_", |_| self.char().into()),
                c if "%_\\".contains(c) || self.one_in(20) => {
                    Piece::new(format!("\\{c}"), |_| c.into())
                }
                c => Piece::new(c, |_| c.into()),
            });
        }
        if self.one_in(30) { like.then(Piece::bare("\\")) } else { like }
    }

    pub fn regex(&mut self) -> Piece {
        const PREFIXES: &[&str] = &[
            "(?i)", "(?c)", "(?n)", "(?m)", "(?p)", "(?w)", "(?s)", "(?x)", "(?ix)", "(?xn)",
            "(?q)", "(?qi)", "(?b)", "(?e)", "***=", "***:", "***:(?i)",
        ];
        const DEBRIS: &[&str] = &[
            "(",
            ")",
            "[",
            "]",
            "{",
            "}",
            "*",
            "+",
            "?",
            "|",
            "\\",
            "^",
            "$",
            "-",
            "{1",
            "{2,1}",
            "{,2}",
            "{256}",
            "{ 1 , 2 }",
            "(?",
            "(?#",
            "(?#x)",
            "(?i)",
            "[:",
            "[[:foo:]]",
            "[[.",
            "[.space.]",
            "[=",
            "\\z",
            "\\8",
            "\\18",
            "\\400",
            "\\0",
            "\\x",
            "\\xD800",
            "\\u12",
            "\\U7FFFFFFF",
            "\\cA",
            "\\b",
            "\\B",
            " ",
            "#",
            "\n",
            "***",
        ];
        self.captures.clear();
        let prefix = if self.one_in(5) { self.pick(PREFIXES) } else { "" };
        let mut regex = Piece::bare(prefix).then(self.alternation(0));
        while self.one_in(7) {
            let at = regex.pattern.floor_char_boundary(self.rng.usize(..=regex.pattern.len()));
            if at < regex.pattern.len() && self.one_in(3) {
                regex.pattern.remove(at);
            } else {
                regex.pattern.insert_str(at, self.pick(DEBRIS));
            }
        }
        regex
    }

    fn alternation(&mut self, depth: usize) -> Piece {
        let count =
            if depth == 0 { self.pick(&[1, 1, 1, 1, 2]) } else { self.pick(&[1, 1, 2, 2, 3]) };
        let branches: Vec<Piece> = (0..count).map(|_| self.branch(depth)).collect();
        let patterns: Vec<&str> = branches.iter().map(|branch| &*branch.pattern).collect();
        Piece::new(patterns.join("|"), |at| branches[self.rng.usize(..count)].samples[at].clone())
    }

    fn branch(&mut self, depth: usize) -> Piece {
        let mut branch = Piece::bare(if depth == 0 && self.one_in(6) { "^" } else { "" });
        for _ in 0..if self.one_in(20) { 0 } else { self.rng.usize(1..6 - depth) } {
            branch = branch.then(self.item(depth));
        }
        branch.then(Piece::bare(if depth == 0 && self.one_in(6) { "$" } else { "" }))
    }

    fn item(&mut self, depth: usize) -> Piece {
        const ANCHORS: &[&str] =
            &["^", "$", "\\A", "\\Z", "\\m", "\\M", "\\y", "\\y", "\\Y", "[[:<:]]", "[[:>:]]"];
        const WIDE: &[&str] = &[".", ".", ".", "\\w", "\\w", "\\W", "\\d", "\\D", "\\s", "\\S"];

        let atom = match self.rng.u8(..40) {
            0..2 => return Piece::bare(self.pick(ANCHORS)),
            2..10 => {
                return (0..self.rng.u8(2..6))
                    .fold(Piece::default(), |run, _| run.then(self.literal()));
            }
            10 if depth < 2 => return self.lookaround(depth),
            11..19 if depth < 3 => self.group(depth),
            19..24 => Piece::new(self.pick(WIDE), |_| self.char().into()),
            24..29 => self.bracket(),
            29..31 => self.backref().unwrap_or_else(|| self.literal()),
            _ => self.literal(),
        };
        if self.one_in(3) { self.repeated(atom) } else { atom }
    }

    fn repeated(&mut self, atom: Piece) -> Piece {
        const BOUNDS: &[(&str, usize, usize)] = &[
            ("*", 0, 3),
            ("*", 0, 3),
            ("+", 1, 3),
            ("+", 1, 3),
            ("?", 0, 1),
            ("?", 0, 1),
            ("{0}", 0, 0),
            ("{1}", 1, 1),
            ("{1,1}", 1, 1),
            ("{2}", 2, 2),
            ("{0,2}", 0, 2),
            ("{1,3}", 1, 3),
            ("{2,}", 2, 4),
            ("{5,6}", 5, 6),
        ];
        let (quantifier, min, max) = self.pick(BOUNDS);
        let lazy = if self.one_in(5) { "?" } else { "" };
        Piece::new([&*atom.pattern, quantifier, lazy].concat(), |at| {
            (0..self.rng.usize(min..=max))
                .map(|copy| &*atom.samples[(at + copy) % SAMPLES])
                .collect()
        })
    }

    fn group(&mut self, depth: usize) -> Piece {
        if self.one_in(4) {
            return Piece::bare("(?:").then(self.alternation(depth + 1)).then(Piece::bare(")"));
        }
        let number = self.captures.len();
        self.captures.push(None);
        let group = Piece::bare("(").then(self.alternation(depth + 1)).then(Piece::bare(")"));
        self.captures[number].insert(group).clone()
    }

    fn lookaround(&mut self, depth: usize) -> Piece {
        let opening = self.pick(&["(?=", "(?!", "(?<=", "(?<!"]);
        let outer = std::mem::take(&mut self.captures);
        let body = self.alternation(depth + 2);
        self.captures = outer;
        let kept = |at: usize| if at == 0 { String::new() } else { body.samples[at].clone() };
        Piece::new(format!("{opening}{})", body.pattern), kept)
    }

    fn backref(&mut self) -> Option<Piece> {
        let number = self.rng.choice(0..self.captures.len())?;
        Some(Piece { pattern: format!("\\{}", number + 1), ..self.captures[number].clone()? })
    }

    fn literal(&mut self) -> Piece {
        let c = self.char();
        Piece::new(self.spelling(c), |_| c.into())
    }

    fn spelling(&mut self, c: char) -> String {
        match self.rng.u8(..40) {
            0 => format!("\\U{:08X}", u32::from(c)),
            1 if c.is_ascii() => format!("\\{:03o}", u32::from(c)),
            _ if c.is_ascii_punctuation() => format!("\\{c}"),
            _ => c.into(),
        }
    }

    fn bracket(&mut self) -> Piece {
        const CLASSES: &[&str] = &[
            "[:alpha:]",
            "[:upper:]",
            "[:lower:]",
            "[:digit:]",
            "[:alnum:]",
            "[:punct:]",
            "[:space:]",
            "[:graph:]",
            "[:print:]",
            "[:word:]",
            "[:ascii:]",
            "[:blank:]",
            "[:cntrl:]",
            "[:xdigit:]",
            "\\d",
            "\\W",
            "\\S",
            "a-f",
            "0-9",
        ];
        let mut pattern = String::from(if self.one_in(5) { "[^" } else { "[" });
        let members: Vec<char> = (0..self.rng.u8(1..4)).map(|_| self.char()).collect();
        for &c in &members {
            let other = self.char();
            pattern += &match self.rng.u8(..16) {
                0..3 => self.pick(CLASSES).to_owned(),
                3..5 => format!("{}-{}", self.spelling(c.min(other)), self.spelling(c.max(other))),
                5 => format!("[.{c}.]"),
                6 => format!("[={c}=]"),
                _ => self.spelling(c),
            };
        }
        Piece::new(pattern + "]", |_| self.pick(&members).into())
    }
}
