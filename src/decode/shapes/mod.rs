//! Remembers the shapes of flat JSON documents and of lines, and reads their like without parsing.
//!
//! Sensors repeat all of a payload but its values. A shape is that fixed text, with a slot for each
//! value, and shapes that begin alike share a path in a tree. Whatever fits no shape goes to the
//! full parser, which teaches the next one. A shape is kept only if it gives what that parser gave.

mod layout;
mod slot;

use std::ops::Range;

pub(super) use slot::Syntax;

use crate::reading::{Block, Nanos, Reading};
use layout::{Layout, Piece};
use slot::Capture;

/// Of a payload or a line that is read this way.
const MOST_TEXT_BYTES: usize = 4096;
const MOST_NODES: usize = 2048;
/// Of the ways on from one node, which are tried in turn.
const MOST_BRANCHES: usize = 48;
/// Learning costs more than parsing. After this many lessons, only one miss in `RARELY` gives another.
const EAGER_LESSONS: u32 = 256;
const RARELY: u32 = 64;

/// What a value is to its reading.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) enum Role {
    Measurement,
    Tag(String),
    Field(String),
    Time,
}

/// The values that the full parser met, in order.
pub(super) type Lesson = Vec<(Range<usize>, Syntax, Role)>;

struct Node {
    /// The text before its slot, or that ends the shape.
    text: Piece,
    next: Next,
}

enum Next {
    Slot(Syntax, Vec<u32>),
    End(Box<Layout>),
}

#[derive(Default)]
pub(super) struct Shapes {
    nodes: Vec<Node>,
    roots: Vec<u32>,
    captures: Vec<Capture>,
    misses: u32,
}

/// A text that fits a shape.
pub(super) struct Fit<'a> {
    pub end: usize,
    layout: &'a Layout,
    captures: &'a [Capture],
    text: &'a str,
    tags: &'a [(&'a str, &'a str)],
}

impl<'a> Fit<'a> {
    /// The text of its time.
    #[inline]
    pub fn time(&self) -> Option<&'a str> {
        self.text.get(self.captures[self.layout.time?].span())
    }

    /// Its time, if that was read as an integer.
    #[inline]
    pub fn count(&self) -> Option<i64> {
        self.captures[self.layout.time?].value.map(|scalar| scalar.bits as i64)
    }

    #[inline]
    pub fn write(&self, time: Nanos, block: &mut Block) {
        self.layout.write(self.text.as_bytes(), self.captures, self.tags, time, block);
    }
}

/// Follows the tree along a text. Apart from its callers, its few values stay in registers.
#[inline(never)]
fn walk<'a>(
    nodes: &'a [Node],
    roots: &[u32],
    captures: &mut Vec<Capture>,
    (text, start): (&str, usize),
    is_line: bool,
    tags: &[(&str, &str)],
) -> Option<(&'a Layout, usize)> {
    let (mut ways, mut rest) = (roots.iter(), text.as_bytes().get(start..)?);
    captures.clear();
    loop {
        let node = nodes.get(*ways.next()? as usize)?;
        let Some(after) = node.text.skip(rest) else { continue };
        let at = text.len() - after.len();
        match &node.next {
            Next::Slot(syntax, onward) => {
                let Some((length, value)) = syntax.read(after) else { continue };
                (rest, ways) = (after.get(length..)?, onward.iter());
                captures.push(Capture::new(at..at + length, value));
            }
            Next::End(layout) => {
                let is_whole = !is_line || after.first().is_none_or(|byte| *byte == b'\n');
                if is_whole && at - start <= MOST_TEXT_BYTES && layout.takes(tags) {
                    return Some((layout, at));
                }
            }
        }
    }
}

impl Shapes {
    /// A line must end at a line's end. `tags` are those that the transport adds.
    #[inline]
    pub fn fit<'a>(
        &'a mut self,
        text: &'a str,
        start: usize,
        is_line: bool,
        tags: &'a [(&'a str, &'a str)],
    ) -> Option<Fit<'a>> {
        let (layout, end) =
            walk(&self.nodes, &self.roots, &mut self.captures, (text, start), is_line, tags)?;
        Some(Fit { end, layout, captures: &self.captures, text, tags })
    }

    /// Counts a miss, and says whether to learn from it.
    pub fn wants_lesson(&mut self) -> bool {
        self.misses = self.misses.wrapping_add(1);
        self.misses <= EAGER_LESSONS || self.misses.is_multiple_of(RARELY)
    }

    /// `reading` is what the full parser made of `text[span]`.
    pub fn learn(
        &mut self,
        text: &str,
        span: Range<usize>,
        lesson: &Lesson,
        tags: &[(&str, &str)],
        reading: Reading<'_>,
    ) {
        if span.len() > MOST_TEXT_BYTES {
            return;
        }
        let Some(layout) = Layout::of(lesson, tags, reading) else { return };
        let read = |(own, syntax, _): &(Range<usize>, Syntax, Role)| {
            let (length, value) = syntax.read(text.as_bytes().get(own.start..)?)?;
            (length == own.len()).then(|| Capture::new(own.clone(), value))
        };
        let (Some(captures), mut again) =
            (lesson.iter().map(read).collect::<Option<Vec<_>>>(), Block::default())
        else {
            return;
        };
        layout.write(text.as_bytes(), &captures, tags, reading.time, &mut again);
        if again.bytes != reading.encoded() || !layout.takes(tags) {
            return;
        } else if self.nodes.len() > MOST_NODES {
            self.forget();
        }
        let (mut parent, mut at) = (None, span.start);
        for (own, syntax, _) in lesson {
            parent = self.branch(
                parent,
                &text.as_bytes()[at..own.start],
                Next::Slot(*syntax, Vec::new()),
            );
            at = own.end;
            if parent.is_none() {
                return;
            }
        }
        self.branch(parent, &text.as_bytes()[at..span.end], Next::End(layout.into()));
    }

    /// Finds or adds a way on from a node, or from the start. If there are too many, it forgets all.
    fn branch(&mut self, from: Option<u32>, text: &[u8], next: Next) -> Option<u32> {
        let is_same = |node: &Node| {
            *node.text.bytes == *text
                && match (&node.next, &next) {
                    (Next::Slot(own, _), Next::Slot(other, _)) => own == other,
                    (Next::End(own), Next::End(other)) => own.tag_keys == other.tag_keys,
                    _ => false,
                }
        };
        let (ways, new) = (self.ways(from)?.clone(), self.nodes.len() as u32);
        if let Some(known) = ways.iter().find(|way| is_same(&self.nodes[**way as usize])) {
            return Some(*known);
        } else if ways.len() == MOST_BRANCHES {
            self.forget();
            return None;
        }
        self.nodes.push(Node { text: Piece::new(text), next });
        self.ways(from)?.push(new);
        Some(new)
    }

    fn ways(&mut self, from: Option<u32>) -> Option<&mut Vec<u32>> {
        match from.map(|node| &mut self.nodes[node as usize].next) {
            None => Some(&mut self.roots),
            Some(Next::Slot(_, ways)) => Some(ways),
            Some(Next::End(_)) => None,
        }
    }

    fn forget(&mut self) {
        (self.nodes, self.roots) = Default::default();
    }
}
