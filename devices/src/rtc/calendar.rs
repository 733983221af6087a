//! The date, time and alarm registers of the CMOS clock. A guest can put any byte into them.

use time::{Date, Duration, Month, UtcDateTime};

const SECOND: usize = 0;
const ALARM_SECOND: usize = 1;
const MINUTE: usize = 2;
const ALARM_MINUTE: usize = 3;
const HOUR: usize = 4;
const ALARM_HOUR: usize = 5;
const WEEKDAY: usize = 6;
const DAY: usize = 7;
const MONTH: usize = 8;
const YEAR: usize = 9;
pub const CENTURY: usize = 0x32;

const AFTERNOON: u8 = 0x80;
const ALARM_ANY: u8 = 0xc0;
const SECONDS_PER_DAY: u32 = 24 * 3600;

pub type Cmos = [u8; 128];

/// How the registers hold numbers.
#[derive(Clone, Copy)]
pub struct Format {
    pub binary: bool,
    pub twenty_four_hours: bool,
}

impl Format {
    /// Fields that are out of range carry over into the next.
    pub fn load(self, cmos: &Cmos) -> UtcDateTime {
        let field = |index: usize| self.decode(cmos[index]);
        let year = i32::from(field(CENTURY)) * 100 + i32::from(field(YEAR));
        let month = Month::try_from(field(MONTH)).unwrap_or(Month::January);
        let first = Date::from_calendar_date(year, month, 1).unwrap_or(Date::MAX);
        first.midnight().as_utc().saturating_add(
            Duration::days(i64::from(field(DAY)) - 1)
                + Duration::hours(self.decode_hour(cmos[HOUR]).into())
                + Duration::minutes(field(MINUTE).into())
                + Duration::seconds(field(SECOND).into()),
        )
    }

    pub fn store(self, cmos: &mut Cmos, time: UtcDateTime) {
        let year = time.year().max(0);
        for (index, value) in [
            (SECOND, time.second()),
            (MINUTE, time.minute()),
            (WEEKDAY, time.weekday().number_from_sunday()),
            (DAY, time.day()),
            (MONTH, time.month().into()),
            (YEAR, (year % 100) as u8),
            (CENTURY, (year / 100 % 100) as u8),
        ] {
            cmos[index] = self.encode(value);
        }
        cmos[HOUR] = match time.hour() {
            hour if self.twenty_four_hours => self.encode(hour),
            hour => self.encode((hour + 11) % 12 + 1) | if hour >= 12 { AFTERNOON } else { 0 },
        };
    }

    /// How many updates from now the time matches the alarm, if it ever does.
    pub fn seconds_to_alarm(self, cmos: &Cmos) -> Option<u32> {
        // The length of each field's unit, how many of them there are, and the one that is wanted.
        let fields = [
            (3600, 24, ALARM_HOUR, self.decode_hour(cmos[ALARM_HOUR])),
            (60, 60, ALARM_MINUTE, self.decode(cmos[ALARM_MINUTE])),
            (1, 60, ALARM_SECOND, self.decode(cmos[ALARM_SECOND])),
        ]
        .map(|(unit, units, index, wanted)| {
            (cmos[index] < ALARM_ANY).then_some((unit, units, u32::from(wanted)))
        });
        if fields.iter().flatten().any(|(_, units, wanted)| wanted >= units) {
            return None;
        }
        let now = self.load(cmos).unix_timestamp().rem_euclid(SECONDS_PER_DAY.into()) as u32;
        let mut then = now + 1;
        while let Some((unit, ..)) =
            fields.iter().flatten().find(|(unit, units, wanted)| then / unit % units != *wanted)
        {
            then = (then / unit + 1) * unit;
        }
        Some(then - now)
    }

    fn decode(self, byte: u8) -> u8 {
        if self.binary { byte } else { (byte >> 4) * 10 + (byte & 15) }
    }

    fn decode_hour(self, byte: u8) -> u8 {
        if self.twenty_four_hours {
            return self.decode(byte);
        }
        self.decode(byte & !AFTERNOON) % 12 + if byte & AFTERNOON != 0 { 12 } else { 0 }
    }

    /// `value` is below 100.
    fn encode(self, value: u8) -> u8 {
        if self.binary { value } else { (value / 10) << 4 | (value % 10) }
    }
}
