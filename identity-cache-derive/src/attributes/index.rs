use syn::ext::IdentExt;
use syn::parse::{Parse, ParseStream};
use syn::spanned::Spanned;
use syn::{Attribute, Ident, LitBool, Token};

use super::filter::{self, Term};
use super::{each_option, limit, list, unknown, value};

/// One field of a list's order, with its direction.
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

/// A column of an index: `name`, or `lower(name)`.
struct Part {
    name: Ident,
    is_lowered: bool,
}

impl Part {
    fn starting_with(word: Ident, input: ParseStream<'_>) -> syn::Result<Self> {
        if word != "lower" || !input.peek(syn::token::Paren) {
            return Ok(Self { name: word, is_lowered: false });
        }
        match <[Ident; 1]>::try_from(list(&word, input, "name")?) {
            Ok([name]) => Ok(Self { name, is_lowered: true }),
            Err(_) => Err(syn::Error::new(word.span(), "write `lower(…)` around each column by itself")),
        }
    }
}

impl Parse for Part {
    fn parse(input: ParseStream<'_>) -> syn::Result<Self> {
        Self::starting_with(input.parse()?, input)
    }
}

/// A `cache_index` or, with `attribute`, a `cache_attribute`.
#[derive(Default)]
pub(crate) struct Index {
    pub(crate) by: Vec<Ident>,
    /// Those of `by` that are compared in lower case.
    pub(crate) lowered: Vec<Ident>,
    pub(crate) attribute: Option<Ident>,
    pub(crate) unique: bool,
    pub(crate) order: Vec<Order>,
    pub(crate) filter: Vec<Term>,
    pub(crate) limit: Option<usize>,
    /// What follows `by_` in its functions' names, if not its columns.
    pub(crate) name: Option<Ident>,
    /// It serves only queries, or a polymorphic owner, which has functions of its own.
    pub(crate) has_no_functions: bool,
}

impl Index {
    pub(crate) fn named_columns(&self) -> impl Iterator<Item = &Ident> {
        let filtered = self.filter.iter().filter_map(Term::field);
        self.attribute.iter().chain(&self.by).chain(self.order.iter().map(|order| &order.field)).chain(filtered)
    }

    /// The names of its columns as they stand in its functions' names.
    pub(crate) fn part_names(&self) -> Vec<String> {
        let prefix = |name| if self.lowered.contains(name) { "lower_" } else { "" };
        self.by.iter().map(|name| format!("{}{}", prefix(name), name.unraw())).collect()
    }

    /// What follows `by_` in its functions' names.
    pub(crate) fn function_suffix(&self) -> String {
        self.name.as_ref().map_or_else(|| self.part_names().join("_and_"), |name| name.unraw().to_string())
    }

    /// Whether it finds all the rows whose `columns` equal a lookup.
    pub(crate) fn is_plain_on(&self, columns: &[Ident]) -> bool {
        let narrows = !self.lowered.is_empty() || !self.filter.is_empty() || self.limit.is_some();
        self.attribute.is_none() && self.by == columns && !narrows
    }

    fn add(&mut self, Part { name, is_lowered }: Part) {
        self.lowered.extend(is_lowered.then(|| name.clone()));
        self.by.push(name);
    }

    pub(crate) fn parse(attribute: &Attribute, of_attribute: bool) -> syn::Result<Self> {
        let mut index = Self::default();
        let name = attribute.path().span();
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
                    "by" if of_attribute => list(&word, input, "handle")?.into_iter().for_each(|part| index.add(part)),
                    "filter" if has_value => index.filter = filter::terms(&list(&word, input, "deleted_at == None")?)?,
                    "limit" if has_value => index.limit = Some(limit(&word, input)?),
                    "name" if has_value => index.name = Some(value(&word, input, "article")?),
                    "functions" if has_value => index.has_no_functions = !value::<LitBool>(&word, input, "false")?.value,
                    "lower" if has_value && !of_attribute => index.add(Part::starting_with(word, input)?),
                    _ if !has_value && !of_attribute => index.by.push(word),
                    _ if !has_value && index.attribute.is_none() => index.attribute = Some(word),
                    _ if of_attribute => {
                        return Err(unknown(
                            &word,
                            "`by(…)`, `unique`, `order(…)`, `filter(…)`, `limit`, `name` or `functions` after the one field",
                        ));
                    }
                    _ => {
                        return Err(unknown(
                            &word,
                            "the names of fields, `lower(…)`, `unique`, `order(…)`, `filter(…)`, `limit`, `name` or `functions`",
                        ));
                    }
                }
                Ok(())
            })
        })?;
        let named = if of_attribute { index.attribute.is_some() } else { !index.by.is_empty() };
        if named { Ok(index) } else { Err(no_field()) }
    }
}
