//! A table's clauses, each read once for the searches in it.

use std::cell::{OnceCell, RefCell};
use std::rc::Rc;

use rustc_hash::FxHashMap;

use super::implied::{Context, Implied, has_other_index_for};
use super::reach::{Reach, Target};
use crate::pg::server::{Connective, Expr, Restriction, Table, explain_why};
use crate::pg::spellings::Spelling;

/// ANDs and ORs within each other that are looked into.
const MAX_DEPTH: usize = 16;

/// A test that one of our indexes can serve.
pub struct Search {
    pub spelling: Spelling,
    pub reach: Reach,
    pub implied: Implied,
    /// Whether the server can hand it to the index as it is.
    pub is_native: bool,
    pub context: Context,
}

/// What a clause implies.
pub enum Tree {
    Search(Rc<Search>),
    /// A test that another index may serve.
    Other(Expr),
    /// An arm of an OR that any row may pass.
    Unserved,
    Arms(Connective, Vec<Tree>),
}

impl Tree {
    /// `None` for no arms. Arms of the same kind are merged, as the planner expects.
    fn connected(connective: Connective, arms: Vec<Self>) -> Option<Self> {
        let merged = |arm| match arm {
            Self::Arms(inner, arms) if inner == connective => arms,
            arm => vec![arm],
        };
        let mut arms: Vec<_> = arms.into_iter().flat_map(merged).collect();
        if arms.len() > 1 { Some(Self::Arms(connective, arms)) } else { arms.pop() }
    }

    pub fn searches(&self) -> Vec<&Rc<Search>> {
        match self {
            Self::Search(search) => vec![search],
            Self::Other(_) | Self::Unserved => Vec::new(),
            Self::Arms(_, arms) => arms.iter().flat_map(Self::searches).collect(),
        }
    }

    /// With each search as its implied condition.
    pub fn condition(&self) -> Expr {
        match self {
            Self::Search(search) => search.implied.clause,
            Self::Other(test) => *test,
            Self::Unserved => Expr::truth(),
            Self::Arms(connective, arms) => {
                Expr::connected(*connective, &Vec::from_iter(arms.iter().map(Self::condition)))
            }
        }
    }
}

/// A restriction that has a search.
pub struct Clause {
    pub restriction: Restriction,
    pub tree: Tree,
}

pub struct Searched {
    pub table: Table,
    pub targets: Vec<Target>,
    /// Those on this table alone.
    pub clauses: Vec<Clause>,
    joins: OnceCell<Vec<Clause>>,
    /// Each search by its test, and by its condition.
    by_clause: RefCell<FxHashMap<Expr, Rc<Search>>>,
}

impl Searched {
    pub fn of(table: Table) -> Rc<Self> {
        table.note(|| {
            let (joins, by_clause) = Default::default();
            let mut searched = Self {
                table,
                targets: Target::all_of(table),
                clauses: Vec::new(),
                joins,
                by_clause,
            };
            searched.clauses = searched.read_all(table.restrictions());
            searched
        })
    }

    /// The join clauses, with the equalities that no other index serves.
    pub fn joins(&self) -> &[Clause] {
        self.joins.get_or_init(|| {
            let is_ours = |value| {
                Reach::find(&self.targets, value).is_some()
                    && !has_other_index_for(self.table, value)
            };
            self.read_all(
                [self.table.join_clauses(), self.table.join_equalities(&is_ours)].concat(),
            )
        })
    }

    /// The search that has this test, or this implied condition.
    pub fn search(&self, clause: Expr) -> Option<Rc<Search>> {
        self.by_clause.borrow().get(&clause).cloned()
    }

    fn read_all(&self, restrictions: Vec<Restriction>) -> Vec<Clause> {
        let read = |restriction: Restriction| {
            let context = Context { table: self.table, restriction, is_whole: true };
            let tree = self.read(restriction.clause(), context, MAX_DEPTH)?;
            (!tree.searches().is_empty()).then_some(Clause { restriction, tree })
        };
        restrictions.into_iter().filter_map(read).collect()
    }

    /// `None` if a clause implies nothing that an index may be asked.
    fn read(&self, clause: Expr, context: Context, depth: usize) -> Option<Tree> {
        let Some((connective, arms)) = clause.arms() else {
            return self.read_test(clause, context);
        };
        let (context, depth) = (Context { is_whole: false, ..context }, depth.checked_sub(1)?);
        let arms: Vec<_> = arms.into_iter().map(|arm| self.read(arm, context, depth)).collect();
        let arms = match connective {
            Connective::And => arms.into_iter().flatten().collect(),
            Connective::Or => arms.into_iter().map(|arm| arm.unwrap_or(Tree::Unserved)).collect(),
        };
        Tree::connected(connective, arms)
    }

    fn read_test(&self, test: Expr, context: Context) -> Option<Tree> {
        let reached =
            |spelling: Spelling| Some((spelling, Reach::find(&self.targets, spelling.value)?));
        let found = Spelling::of_clause(test)
            .and_then(|written| reached(written).or_else(|| reached(written.commuted()?)));
        if let Some((spelling, reach)) = found {
            match Implied::new(&spelling, &reach, context) {
                Ok(implied) => {
                    let is_native =
                        spelling.native_operator().is_some() && reach.wrappers().is_empty();
                    let search = Rc::new(Search { spelling, reach, implied, is_native, context });
                    self.by_clause
                        .borrow_mut()
                        .extend([test, implied.clause].map(|clause| (clause, Rc::clone(&search))));
                    return Some(Tree::Search(search));
                }
                Err(refusal) => explain_why("a search gets no index condition", refusal),
            }
        }
        (!context.is_whole && context.admits_other(test)).then_some(Tree::Other(test))
    }
}
