//! Telling Windows-1252 from the other code pages.
//!
//! Any bytes decode as Windows-1252, so decoding proves nothing. But Western European text has few
//! accented letters, set among plain ones, while other scripts come out as runs of them or as symbols
//! inside words.

use encoding_rs::WINDOWS_1252;

const PUNCTUATION: &str = "\u{a0}‘’“”„«»–—…";
/// These may stand anywhere among plain letters.
const MARKS: &str = "•€°®©™´·";

/// The line as Windows-1252, if that reads as Western European text.
pub fn decode(line: &[u8]) -> Option<String> {
    let has_utf8 = line.utf8_chunks().any(|chunk| !chunk.valid().is_ascii());
    let text = WINDOWS_1252.decode_without_bom_handling(line).0;
    let mut words =
        text.split(|c: char| c.is_ascii() && !c.is_ascii_alphabetic() || PUNCTUATION.contains(c));
    let is_western = |word: &str| {
        let is_a_run = word.chars().count() > 1 && !word.contains(|c: char| c.is_ascii());
        !is_a_run && word.split(|c| MARKS.contains(c)).all(is_spelled_as_western)
    };
    (!has_utf8 && words.all(is_western)).then(|| text.into_owned())
}

fn is_spelled_as_western(word: &str) -> bool {
    if word.is_ascii() {
        return true;
    }
    let is_letter = |c: char| c.is_alphabetic() && !"ƒˆ".contains(c);
    // Signs stand at the edge of a word: m², £5, ¿Qué.
    let is_short = word.chars().nth(3).is_none();
    let letters = word.strip_prefix(|c| "¿¡£¥§±×".contains(c)).unwrap_or(word);
    let letters = letters.strip_suffix(|c| is_short && "²³¼½¾¢÷‰".contains(c)).unwrap_or(letters);
    let mut runs = letters.split(|c: char| c.is_ascii());
    letters.chars().all(is_letter) && runs.all(|run| run.chars().count() <= 2)
}

#[cfg(test)]
mod tests {
    use encoding_rs::*;

    use super::decode;

    #[test]
    fn western_text_is_read() {
        for text in [
            "Zoë;Müller",
            "informação à vista",
            "« Été » – l’œuvre…",
            "¿Qué? 5 € £3 20 m² 7°C ½",
            "Hyvää päivää",
        ] {
            assert_eq!(decode(&WINDOWS_1252.encode(text).0).as_deref(), Some(text));
        }
    }

    #[test]
    fn other_code_pages_and_mixed_lines_are_not_taken_for_it() {
        let samples = [
            (WINDOWS_1251, "Москва"),
            (WINDOWS_1250, "Wrocław"),
            (WINDOWS_1253, "Αθήνα"),
            (GBK, "京"),
            (SHIFT_JIS, "カメラ"),
            (EUC_KR, "서울"),
        ];
        for (encoding, text) in samples {
            assert_eq!(decode(&encoding.encode(text).0), None, "{text}");
        }
        assert_eq!(decode(b"caf\xc3\xa9 caf\xe9"), None);
    }
}
