//! The `name: value` lines that a case prints.

use core::{
    fmt::{self, Display, Formatter},
    sync::atomic::{AtomicU8, AtomicUsize, Ordering::SeqCst},
};

use hedron_rt::{Crd, Result, Rights, hypercall::Output, println};

/// How a value appears in a line.
pub trait Show {
    fn show(&self, f: &mut Formatter<'_>) -> fmt::Result;
}

pub fn say(name: &str, value: impl Show) {
    fn line(name: &str, value: &dyn Show) {
        println!("{name}: {}", fmt::from_fn(|f| value.show(f)));
    }
    line(name, &value);
}

pub fn say_hex(name: &str, value: impl Into<u64>) {
    say(name, format_args!("{:#x}", value.into()));
}

macro_rules! shown_as_displayed {
    ($($type:ty),*) => {$(
        impl Show for $type {
            fn show(&self, f: &mut Formatter<'_>) -> fmt::Result {
                Display::fmt(self, f)
            }
        }
    )*};
}
shown_as_displayed!(u8, u16, u32, u64, usize, &str, Crd, fmt::Arguments<'_>);

impl Show for bool {
    fn show(&self, f: &mut Formatter<'_>) -> fmt::Result {
        f.write_str(if *self { "yes" } else { "no" })
    }
}

impl Show for Rights {
    fn show(&self, f: &mut Formatter<'_>) -> fmt::Result {
        write!(f, "{:#x}", self.0)
    }
}

/// A hypercall shows as its status.
impl<T> Show for Result<T> {
    fn show(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self {
            Ok(_) => f.write_str("SUCCESS"),
            Err(error) => error.fmt(f),
        }
    }
}

impl Show for Output {
    fn show(&self, f: &mut Formatter<'_>) -> fmt::Result {
        self.status().show(f)
    }
}

static MARKS: [AtomicU8; 128] = [const { AtomicU8::new(0) }; 128];
static MARK_COUNT: AtomicUsize = AtomicUsize::new(0);

/// Notes that something happened, for [`say_order`].
pub fn mark(letter: char) {
    MARKS[MARK_COUNT.fetch_add(1, SeqCst)].store(letter as u8, SeqCst);
}

pub fn mark_digit(digit: u64) {
    mark(char::from_digit(digit as u32, 10).unwrap_or('?'));
}

/// Marks `0` for success, `1` for a timeout and `!` for anything else.
pub fn mark_status(status: Result) {
    mark(match status {
        Ok(()) => '0',
        Err(hedron_rt::Error::Timeout) => '1',
        Err(_) => '!',
    });
}

/// Prints the marks and forgets them.
pub fn say_order(name: &str) {
    let marks = &MARKS[..MARK_COUNT.swap(0, SeqCst)];
    let letters = fmt::from_fn(|f| match marks {
        [] => f.write_str("none"),
        _ => marks.iter().try_for_each(|mark| char::from(mark.load(SeqCst)).fmt(f)),
    });
    say(name, format_args!("{letters}"));
}
