//! Shows a person how far a long export is.

use std::io::{self, IsTerminal, Stderr, Stdout, Write, stderr, stdout};
use std::time::{Duration, Instant};

const SHOW_EVERY: Duration = Duration::from_millis(500);

/// Counts what is written to `out`, and now and then tells `screen`.
pub(crate) struct Progress<O = Stdout, S = Stderr> {
    out: O,
    screen: Option<S>,
    lines: usize,
    bytes: usize,
    due: Instant,
    has_shown: bool,
}

impl Progress {
    /// Silent unless a person is watching and the export goes elsewhere.
    pub(crate) fn of_stdout() -> Self {
        let screen =
            Some(stderr()).filter(|screen| screen.is_terminal() && !stdout().is_terminal());
        Self {
            out: stdout(),
            screen,
            lines: 0,
            bytes: 0,
            due: Instant::now() + SHOW_EVERY,
            has_shown: false,
        }
    }
}

impl<O, S: Write> Progress<O, S> {
    pub(crate) fn finish(mut self) -> io::Result<()> {
        if self.has_shown { self.show("\n") } else { Ok(()) }
    }

    fn show(&mut self, end: &str) -> io::Result<()> {
        (self.due, self.has_shown) = (Instant::now() + SHOW_EVERY, true);
        let Some(screen) = &mut self.screen else { return Ok(()) };
        write!(screen, "\r{} lines, {} MiB{end}", self.lines, self.bytes >> 20)
    }
}

impl<O: Write, S: Write> Write for Progress<O, S> {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        self.out.write_all(data)?;
        self.lines += data.iter().filter(|&&byte| byte == b'\n').count();
        self.bytes += data.len();
        if Instant::now() >= self.due {
            self.show("")?;
        }
        Ok(data.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.out.flush()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_slow_export_is_counted_and_never_in_the_export_itself() {
        for (seconds, expected) in [(0, "\r2 lines, 0 MiB\r2 lines, 0 MiB\n"), (3600, "")] {
            let (mut out, mut screen) = (Vec::new(), Vec::new());
            let due = Instant::now() + Duration::from_secs(seconds);
            let mut progress = Progress {
                out: &mut out,
                screen: Some(&mut screen),
                lines: 0,
                bytes: 0,
                due,
                has_shown: false,
            };
            progress.write_all(b"a\nb\n").unwrap();
            progress.finish().unwrap();
            assert_eq!((&out[..], &screen[..]), (&b"a\nb\n"[..], expected.as_bytes()));
        }
    }
}
