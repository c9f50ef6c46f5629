//! Reads a small file of keys or settings, as people save them.

use crate::prelude::*;

/// Room for a bundle of all public authorities.
const MAX_BYTES: u64 = 1 << 20;

pub struct TextFile {
    /// Without what editors add. Text that is pasted from a page or a playbook is often indented.
    pub text: String,
    is_public: bool,
}

/// No error quotes the file.
impl TextFile {
    pub fn read(path: &Path) -> io::Result<Self> {
        let (file, mut bytes) = (File::open(path)?, Vec::new());
        (&file).take(MAX_BYTES).read_to_end(&mut bytes)?;
        // Either byte of each character is a zero there.
        let zeros = bytes.iter().filter(|&&byte| byte == 0).count();
        if zeros > bytes.len() / 3 && zeros < bytes.len() {
            return Err(io::Error::other(
                "it is saved as UTF-16; save it as UTF-8, or copy it again",
            ));
        }
        let text = String::from_utf8_lossy(&bytes).replace("\r\n", "\n");
        let text = text
            .split(['\n', '\r'])
            .map(|line| line.trim_start_matches('\u{feff}').trim())
            .join("\n");
        Ok(Self { text, is_public: file.metadata()?.mode() & 0o004 != 0 })
    }

    pub fn check_private(&self) -> io::Result<()> {
        if self.is_public {
            Err(io::Error::other("anyone can read it; run `chmod 600` on it"))
        } else {
            Ok(())
        }
    }
}
