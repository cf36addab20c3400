//! `gist_regram_ops`. Its keys are [signatures](crate::trigram::signature).

use std::rc::Rc;

use pgrx::pg_sys::{self, Datum, GISTENTRY};

use super::call::{Call, sql_function};
use super::recheck::Value;
use super::{datum, locale, searches, stock};
use crate::graph::{Lookup, Packed};
use crate::trigram::signature::{self, DEFAULT_SIGLEN, Hash, MAX_SIGLEN, Signature, union};

/// Bytes of a page that hold tuples and their line pointers.
const PAGE_ROOM: usize = pg_sys::BLCKSZ as usize - 40;

#[repr(C)]
struct Options {
    header: i32,
    siglen: i32,
}

fn siglen(call: &Call) -> usize {
    // SAFETY: the options, if there are any, are those that `regram_gist_options` declared.
    unsafe {
        let function = call.info().flinfo;
        let options = pg_sys::has_fn_opclass_options(function)
            .then(|| pg_sys::get_fn_opclass_options(function));
        options.map_or(DEFAULT_SIGLEN, |options| (*options.cast::<Options>()).siglen as usize)
    }
}

/// The stored signature of an argument that is a `GISTENTRY`.
#[inline]
fn stored(call: &Call, argument: usize) -> &[u8] {
    // SAFETY: an entry's key is a varlena that lasts as long as the call.
    unsafe { datum::bytes((*call.pointer::<GISTENTRY>(argument)).key) }
}

/// The stored signatures of a first argument that is a `GistEntryVector`, from entry `first` on.
fn all_stored(call: &Call, first: usize) -> Vec<&[u8]> {
    // SAFETY: the vector has `n` entries, and those from `first` on are set.
    unsafe {
        let entries = call.pointer::<pg_sys::GistEntryVector>(0);
        let start = (&raw const (*entries).vector).cast::<GISTENTRY>();
        (first..(*entries).n as usize).map(|at| datum::bytes((*start.add(at)).key)).collect()
    }
}

sql_function!(
    fn regram_gist_options(call: Call) -> Datum {
        let (options, offset) = (call.pointer(0), std::mem::offset_of!(Options, siglen) as i32);
        let (name, about) = (c"siglen".as_ptr(), c"bytes of a signature".as_ptr());
        // SAFETY: the argument is the options being declared, and the offset is that of an `int`.
        unsafe {
            pg_sys::init_local_reloptions(options, size_of::<Options>());
            pg_sys::add_local_int_reloption(
                options,
                name,
                about,
                DEFAULT_SIGLEN as i32,
                1,
                MAX_SIGLEN as i32,
                offset,
            );
        }
        Datum::null()
    }
);

sql_function!(
    /// Every key passes here before it is stored, and only here is the index known. So this is
    /// where its columns share out the room: with one tuple to a page, GiST would split forever.
    fn regram_gist_compress(call: Call) -> Datum {
        // SAFETY: the argument is an entry of an open index, whose key is `text` if it is a leaf's.
        unsafe {
            let entry = *call.pointer::<GISTENTRY>(0);
            let siglen =
                siglen(&call).min(MAX_SIGLEN / (*(*entry.rel).rd_index).indnkeyatts as usize);
            let signature = match entry.leafkey {
                true => Some(signature::of_value(
                    Value::new(entry.key).text(),
                    locale::encoding(),
                    siglen,
                )),
                false => signature::shortened(datum::bytes(entry.key), siglen),
            };
            let Some(signature) = signature else { return call.datum(0) };
            datum::palloc_copy(
                [GISTENTRY { key: datum::varlena(&signature), leafkey: false, ..entry }]
                    .into_iter(),
            )
            .into()
        }
    }
);

/// The pattern of a scan key. It outlives a rescan, which may bring another pattern.
struct Query {
    strategy: u16,
    pattern: Box<[u8]>,
    packed: Rc<Packed>,
    hashes: Vec<Hash>,
}

sql_function!(
    fn regram_gist_consistent(call: Call) -> Datum {
        let (pattern, strategy) = (call.text(1), call.int(2) as u16);
        // SAFETY: the argument is the place for the recheck flag.
        unsafe { *call.pointer::<bool>(4) = true };
        call.with_state(|query: &mut Option<Query>| {
            query.take_if(|query| query.strategy != strategy || *query.pattern != *pattern);
            let query = query.get_or_insert_with(|| {
                let search = searches::for_operator(
                    pattern,
                    stock::by_strategy(strategy.into()),
                    call.collation(),
                );
                let packed = search.packed(Lookup::Keys);
                let hashes = packed.terms.iter().map(|term| Hash::of(term.bounds().0)).collect();
                Query { strategy, pattern: pattern.into(), packed, hashes }
            });
            // A full signature may stand for a value without trigrams, so it passes any graph.
            let signature = Signature::read(stored(&call, 0));
            (signature == Signature::Full
                || query.packed.accepts(|term| signature.may_contain(query.hashes[term])))
            .into()
        })
    }
);

sql_function!(
    fn regram_gist_union(call: Call) -> Datum {
        let union = union(&all_stored(&call, 0), siglen(&call));
        // SAFETY: the argument is the place for the size.
        unsafe { *call.pointer::<i32>(1) = union.len() as i32 + 4 };
        datum::varlena(&union)
    }
);

sql_function!(
    fn regram_gist_same(call: Call) -> Datum {
        // SAFETY: the argument is the place for the result.
        unsafe { *call.pointer::<bool>(2) = call.text(0) == call.text(1) };
        call.datum(2)
    }
);

sql_function!(
    /// The bits that a subtree would gain. A full one gains none but rules out nothing, so it
    /// counts as the worst case.
    fn regram_gist_penalty(call: Call) -> Datum {
        let [subtree, new] = [0, 1].map(|argument| Signature::read(stored(&call, argument)));
        let penalty = match subtree {
            Signature::Full => new.weight(siglen(&call)),
            _ => subtree.growth(new, siglen(&call)),
        };
        // SAFETY: the argument is the place for the result.
        unsafe { *call.pointer::<f32>(2) = penalty as f32 };
        call.datum(2)
    }
);

sql_function!(
    /// Keeps the order of the entries, for rows that arrived together tend to share keys.
    fn regram_gist_picksplit(call: Call) -> Datum {
        let entries = all_stored(&call, 1);
        let sizes = || entries.iter().map(|stored| (stored.len() + 12).next_multiple_of(8) + 4);
        // An insert overflows a page by one entry, and is split evenly to leave room. A build
        // brings several pages at once, and each is filled.
        let total: usize = sizes().sum();
        let room =
            if total - sizes().max().unwrap_or(0) > PAGE_ROOM { PAGE_ROOM } else { total / 2 };
        let ends = sizes().scan(0, |end, size| {
            *end += size;
            Some(*end)
        });
        let middle = ends.take_while(|&end| end <= room).count().clamp(1, entries.len() - 1);

        let side = |range: std::ops::Range<usize>| {
            // In a multicolumn index GiST moves entries across, so each side has room for all.
            let offsets =
                datum::palloc_copy((0..entries.len() + 1).map(|at| (range.start + at + 1) as u16));
            (offsets, range.len() as i32, datum::varlena(&union(&entries[range], siglen(&call))))
        };
        // SAFETY: the argument is the place for the split.
        let split = unsafe { &mut *call.pointer::<pg_sys::GIST_SPLITVEC>(1) };
        (split.spl_left, split.spl_nleft, split.spl_ldatum) = side(0..middle);
        (split.spl_right, split.spl_nright, split.spl_rdatum) = side(middle..entries.len());
        call.datum(1)
    }
);

sql_function!(
    /// Calls all keys equal. A build then fills pages in the table's order, in one pass, where
    /// without this function it would insert row by row.
    fn regram_gist_sortsupport(call: Call) -> Datum {
        unsafe extern "C-unwind" fn equal(_: Datum, _: Datum, _: pg_sys::SortSupport) -> i32 {
            0
        }
        // SAFETY: the argument is the sort being set up.
        unsafe { (*call.pointer::<pg_sys::SortSupportData>(0)).comparator = Some(equal) };
        Datum::null()
    }
);
