//! Matching a wanted name with those of a file's columns or fields.

use unicode_normalization::UnicodeNormalization;

use crate::args::ImportArgs;

/// How alike two names are, the closest first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Likeness {
    Equal,
    /// But for case, spaces, hyphens and underscores.
    Spelling,
    /// But for those, and for characters that look the same or do not show.
    Look,
}

/// Where a wanted name comes from, which decides how loosely it matches.
#[derive(Clone, Copy)]
pub enum Naming {
    /// The user has read it off the file, and cannot see how it is encoded there.
    Typed,
    /// Such as `key` or `ts`. A field that only looks like one of them is the file's own.
    BuiltIn,
}

impl Naming {
    pub fn of(args: &ImportArgs) -> Self {
        if args.key.is_some() { Self::Typed } else { Self::BuiltIn }
    }

    pub fn matches(self, name: &str, wanted: &str) -> bool {
        self.likeness(name, wanted).is_some()
    }

    /// The positions of the `names` that match `wanted` most closely.
    pub fn closest<'a>(
        self,
        names: impl IntoIterator<Item = &'a String>,
        wanted: &str,
    ) -> Vec<usize> {
        let matches = names.into_iter().enumerate();
        let matches: Vec<_> = matches
            .filter_map(|(position, name)| Some((self.likeness(name, wanted)?, position)))
            .collect();
        let best = matches.iter().map(|&(likeness, _)| likeness).min();
        matches.into_iter().filter(|&(likeness, _)| Some(likeness) == best).map(|it| it.1).collect()
    }

    fn likeness(self, a: &str, b: &str) -> Option<Likeness> {
        if a == b {
            Some(Likeness::Equal)
        } else if spelling(a.chars()).eq(spelling(b.chars())) {
            Some(Likeness::Spelling)
        } else if matches!(self, Self::BuiltIn) || a.is_ascii() && b.is_ascii() {
            None
        } else {
            spelling(look(a)).eq(spelling(look(b))).then_some(Likeness::Look)
        }
    }
}

fn spelling(name: impl Iterator<Item = char>) -> impl Iterator<Item = char> {
    name.filter(|&c| !c.is_whitespace() && c != '_' && c != '-').flat_map(char::to_lowercase)
}

/// One form for an accent that is part of its letter or follows it, for wide letters and ligatures,
/// and for the dashes and quotes that word processors put in.
fn look(name: &str) -> impl Iterator<Item = char> {
    name.nfkd().filter(|&c| !is_invisible(c)).map(|c| match c {
        '\u{2010}'..='\u{2015}' | '\u{2212}' => '-',
        '‘' | '’' | '\u{2bc}' => '\'',
        '“' | '”' => '"',
        c => c,
    })
}

/// The soft hyphen, joiners, marks of direction, variation selectors and the byte-order mark.
fn is_invisible(c: char) -> bool {
    matches!(c, '\u{ad}' | '\u{34f}' | '\u{61c}' | '\u{180e}' | '\u{200b}'..='\u{200f}')
        || matches!(c, '\u{202a}'..='\u{202e}' | '\u{2060}'..='\u{206f}')
        || matches!(c, '\u{fe00}'..='\u{fe0f}' | '\u{feff}')
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_that_look_the_same_match_and_others_do_not() {
        for (typed, header, matches) in [
            ("item_id", "Item\u{a0}ID", true),
            ("Café", "CAFE\u{301}", true),
            ("번호", "\u{1107}\u{1165}\u{11ab}\u{1112}\u{1169}", true),
            ("id", "\u{200b}i\u{ad}d\u{200e}", true),
            ("id", "ＩＤ", true),
            ("profile", "proﬁle", true),
            ("sub-industry", "Sub–Industry", true),
            ("owner's", "Owner’s", true),
            ("cafe", "café", false),
            ("col1", "coll", false),
        ] {
            assert_eq!(Naming::Typed.matches(header, typed), matches, "{typed} {header}");
        }
    }

    #[test]
    fn a_closer_match_outranks_the_others() {
        let names = ["m²", "M2", "m2", "M 2"].map(str::to_owned);
        assert_eq!(Naming::Typed.closest(&names, "m2"), [2]);
        assert_eq!(Naming::Typed.closest(&names[..2], "m2"), [1]);
        assert_eq!(Naming::Typed.closest(&names, "m_2"), [1, 2, 3]);
    }
}
