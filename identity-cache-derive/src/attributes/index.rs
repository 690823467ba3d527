use syn::parse::{Parse, ParseStream};
use syn::spanned::Spanned;
use syn::{Attribute, Ident, Token};

use super::{each_option, list, unknown};

pub(crate) struct Order {
    pub(crate) field: Ident,
    pub(crate) descending: bool,
}

impl Parse for Order {
    fn parse(input: ParseStream<'_>) -> syn::Result<Self> {
        let field = input.parse()?;
        let descending = match input.parse::<Option<Ident>>()? {
            Some(word) if word != "asc" && word != "desc" => return Err(unknown(&word, "`asc` or `desc`")),
            word => word.is_some_and(|word| word == "desc"),
        };
        Ok(Self { field, descending })
    }
}

/// A `cache_index` or, with `attribute`, a `cache_attribute`.
#[derive(Default)]
pub(crate) struct Index {
    pub(crate) by: Vec<Ident>,
    pub(crate) attribute: Option<Ident>,
    pub(crate) unique: bool,
    pub(crate) order: Vec<Order>,
    /// It serves a polymorphic owner, which has functions of its own.
    pub(crate) implicit: bool,
}

impl Index {
    pub(crate) fn named_columns(&self) -> impl Iterator<Item = &Ident> {
        self.attribute.iter().chain(&self.by).chain(self.order.iter().map(|order| &order.field))
    }

    pub(crate) fn parse(attribute: &Attribute, of_attribute: bool) -> syn::Result<Self> {
        let (mut index, name) = (Self::default(), attribute.path().span());
        let example = if of_attribute {
            "#[cache_attribute(title, by(handle), unique)]"
        } else {
            "#[cache_index(handle, unique)]"
        };
        let no_field = || syn::Error::new(name, format!("name a field, as in `{example}`"));
        attribute.meta.require_list().map_err(|_| no_field())?.parse_args_with(|input: ParseStream<'_>| {
            each_option(input, |word, input| {
                let has_value = input.peek(syn::token::Paren) || input.peek(Token![=]);
                match word.to_string().as_str() {
                    "unique" if has_value => return Err(syn::Error::new(word.span(), "write `unique` by itself")),
                    "unique" => index.unique = true,
                    "order" if has_value => index.order = list(&word, input, "position, id desc")?,
                    "by" if of_attribute => index.by = list(&word, input, "handle")?,
                    _ if !has_value && !of_attribute => index.by.push(word),
                    _ if !has_value && index.attribute.is_none() => index.attribute = Some(word),
                    _ if of_attribute => {
                        return Err(unknown(&word, "`by(…)`, `unique` or `order(…)` after the one field"));
                    }
                    _ => return Err(unknown(&word, "the names of fields, `unique` or `order(…)`")),
                }
                Ok(())
            })
        })?;
        let named = if of_attribute { index.attribute.is_some() } else { !index.by.is_empty() };
        if named { Ok(index) } else { Err(no_field()) }
    }
}
