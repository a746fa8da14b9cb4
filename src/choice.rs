//! Options that are one of a few names, spelled the same in flags, URIs and reports.

/// Declares a public enum with `ALL`, `name`, `Display` and `FromStr`.
macro_rules! choice {
    (
        $(#[$attribute:meta])*
        pub enum $choice:ident ($noun:literal) {
            $($(#[$variant_attribute:meta])* $variant:ident = $name:literal,)+
        }
    ) => {
        $(#[$attribute])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        #[non_exhaustive]
        pub enum $choice {
            $($(#[$variant_attribute])* $variant,)+
        }

        impl $choice {
            /// Every choice.
            pub const ALL: &[Self] = &[$(Self::$variant),+];

            /// The name that is displayed and parsed.
            pub const fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $name,)+
                }
            }
        }

        impl std::fmt::Display for $choice {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.pad(self.name())
            }
        }

        impl std::str::FromStr for $choice {
            type Err = $crate::Error;

            fn from_str(text: &str) -> $crate::Result<Self> {
                let named = |choice: &Self| choice.name().eq_ignore_ascii_case(text.trim());
                Self::ALL.iter().copied().find(named).ok_or_else(|| {
                    let names = [$($name),+].join(", ");
                    $crate::Error::invalid(format!("unknown {} {text:?}: use one of {names}", $noun))
                })
            }
        }
    };
}

pub(crate) use choice;
