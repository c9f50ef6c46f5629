//! A passphrase, as it is typed or kept in a file.

use zeroize::Zeroizing;

use crate::prelude::*;

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Passphrase(Zeroizing<Vec<u8>>);

impl Passphrase {
    pub const MAX_LEN: usize = 4096;

    /// What an editor adds around the text is no part of it.
    pub fn read(from: impl Read) -> io::Result<Self> {
        let wrong = |why: &str| Err(io::Error::new(ErrorKind::InvalidData, why));
        // It never grows, which would leave a copy behind.
        let mut bytes = Zeroizing::new(Vec::with_capacity(2 * Self::MAX_LEN));
        from.take(Self::MAX_LEN as u64 + 1).read_to_end(&mut bytes)?;
        let text = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&bytes);
        let len = text.iter().rposition(|byte| !b"\r\n".contains(byte)).map_or(0, |last| last + 1);
        match text[..len] {
            [] => wrong("it is empty"),
            [0xff, 0xfe, ..] | [0xfe, 0xff, ..] => wrong("it is saved as UTF-16; save it as UTF-8"),
            _ if bytes.len() > Self::MAX_LEN => wrong("it is longer than 4096 bytes"),
            _ => Ok(Self(text[..len].to_vec().into())),
        }
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }
}

impl fmt::Debug for Passphrase {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("Passphrase")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_gives_the_same_however_it_was_saved_or_names_the_cause() {
        for saved in
            ["open s\u{e9}same ", "open s\u{e9}same \n", "\u{feff}open s\u{e9}same \r\n\r\n"]
        {
            assert_eq!(
                Passphrase::read(saved.as_bytes()).unwrap().as_bytes(),
                "open s\u{e9}same ".as_bytes()
            );
        }
        for (saved, complaint) in
            [(&b"\r\n"[..], "empty"), (b"\xff\xfeo\0", "UTF-16"), (&[1; 4097], "longer")]
        {
            assert!(Passphrase::read(saved).unwrap_err().to_string().contains(complaint));
        }
    }
}
