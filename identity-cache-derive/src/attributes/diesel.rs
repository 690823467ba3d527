//! The parts of `#[diesel(…)]` that matter here. Diesel's own derives report mistakes in it.

use proc_macro2::TokenTree;
use syn::parse::ParseStream;
use syn::{Attribute, Expr, Ident, LitStr, Path, Token, Type};

use super::{each_option, list, value};

/// What the `#[diesel]` attributes on a struct say.
#[derive(Default)]
pub(crate) struct DieselStruct {
    pub(crate) table: Option<Path>,
    pub(crate) primary_key: Vec<Ident>,
    /// Each parent whose foreign key is given.
    pub(crate) belongs_to: Vec<(Path, Ident)>,
}

/// What the `#[diesel]` attributes on a field say.
#[derive(Default)]
pub(crate) struct DieselField {
    pub(crate) column: Option<Ident>,
    pub(crate) deserialize_as: Option<Type>,
    pub(crate) serialize_as: Option<Type>,
    pub(crate) kind: FieldKind,
}

/// Where a field's value comes from.
#[derive(Default, Clone, Copy, PartialEq, Eq)]
pub(crate) enum FieldKind {
    #[default]
    Column,
    Expression,
    Embedded,
}

/// `each` returns false for an option that it does not know.
fn read(attributes: &[Attribute], mut each: impl FnMut(&Ident, ParseStream<'_>) -> syn::Result<bool>) {
    for attribute in attributes.iter().filter(|attribute| attribute.path().is_ident("diesel")) {
        let _ = attribute.parse_args_with(|input: ParseStream<'_>| {
            while !input.is_empty() {
                if !each(&input.parse()?, input)? {
                    while !input.is_empty() && !input.peek(Token![,]) {
                        input.parse::<TokenTree>()?;
                    }
                }
                input.parse::<Option<Token![,]>>()?;
            }
            Ok(())
        });
    }
}

impl DieselStruct {
    pub(crate) fn read(attributes: &[Attribute]) -> Self {
        let mut found = Self::default();
        read(attributes, |word, input| {
            match word.to_string().as_str() {
                "table_name" => found.table = found.table.take().or(Some(value(word, input, "")?)),
                "primary_key" => found.primary_key = list(word, input, "")?,
                "belongs_to" => {
                    let inside;
                    syn::parenthesized!(inside in input);
                    let parent: Path = inside.parse()?;
                    inside.parse::<Option<Token![,]>>()?;
                    each_option(&inside, |word, input| {
                        found.belongs_to.push((parent.clone(), value(&word, input, "")?));
                        Ok(())
                    })?;
                }
                _ => return Ok(false),
            }
            Ok(true)
        });
        found
    }
}

impl DieselField {
    pub(crate) fn is_column(&self) -> bool {
        self.kind == FieldKind::Column
    }

    pub(crate) fn read(attributes: &[Attribute]) -> Self {
        let mut found = Self::default();
        read(attributes, |word, input| {
            match word.to_string().as_str() {
                "column_name" if input.peek2(LitStr) => {
                    let name: LitStr = value(word, input, "")?;
                    let raw = || LitStr::new(&format!("r#{}", name.value()), name.span()).parse();
                    found.column = Some(name.parse().or_else(|_| raw())?);
                }
                "column_name" => found.column = Some(value(word, input, "")?),
                "deserialize_as" => found.deserialize_as = Some(value(word, input, "")?),
                "serialize_as" => found.serialize_as = Some(value(word, input, "")?),
                "embed" => found.kind = FieldKind::Embedded,
                "select_expression" => found.kind = value::<Expr>(word, input, "").map(|_| FieldKind::Expression)?,
                "select_expression_type" | "sql_type" => drop(value::<Type>(word, input, "")?),
                _ => return Ok(false),
            }
            Ok(true)
        });
        found
    }
}
