//! Every public Rust item of the release, with its type. The compiler is the test: this builds only
//! while each has its path, signature, fields, variants and traits.

#![expect(dead_code, reason = "nothing here runs")]
#![expect(clippy::type_complexity, reason = "the types are those of the release")]

/// The type has these traits.
macro_rules! implements {
    ($type:ty: $($bound:path),+) => {
        const _: fn() = || {
            fn check<T: $($bound +)+>() {}
            check::<$type>();
        };
    };
}

/// The struct has these public fields, and maybe more.
macro_rules! fields {
    ($type:ty { $($field:ident: $field_type:ty),+ $(,)? }) => {
        $(const _: fn($type) -> $field_type = |value| value.$field;)+
    };
}

/// The enum has a variant with these fields, and maybe more.
macro_rules! variant {
    ($type:ty, $variant:ident { $($field:ident: $field_type:ty),+ $(,)? }) => {
        const _: fn($type) -> Option<($($field_type,)+)> = |value| {
            type Enum = $type;
            if let Enum::$variant { $($field,)+ .. } = value { Some(($($field,)+)) } else { None }
        };
    };
}

mod devices;
mod guests;
mod library;
mod runtime;
