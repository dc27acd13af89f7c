/// Declares an enum whose variants each have one word, for the database, pages and commands alike.
/// `$field` names the enum in the error for an unknown word.
macro_rules! labelled_enum {
    (
        $(#[$meta:meta])*
        pub enum $type:ident as $field:literal {
            $($(#[$variant_meta:meta])* $variant:ident = $label:literal,)+
        }
    ) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, serde::Serialize, serde::Deserialize)]
        pub enum $type {
            $($(#[$variant_meta])* #[serde(rename = $label)] $variant,)+
        }

        impl $type {
            pub const ALL: &[Self] = &[$(Self::$variant),+];
            pub const LABELS: &[&str] = &[$($label),+];

            pub fn label(self) -> &'static str {
                match self {
                    $(Self::$variant => $label),+
                }
            }
        }

        impl std::fmt::Display for $type {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.write_str(self.label())
            }
        }

        impl std::str::FromStr for $type {
            type Err = crate::Invalid;

            fn from_str(label: &str) -> Result<Self, Self::Err> {
                Self::ALL.iter().copied().find(|each| each.label().eq_ignore_ascii_case(label)).ok_or_else(|| {
                    let labels = Self::LABELS.join(", ");
                    crate::Invalid::new($field, format!("The {} must be one of: {labels}.", $field))
                })
            }
        }
    };
}

pub(crate) use labelled_enum;
