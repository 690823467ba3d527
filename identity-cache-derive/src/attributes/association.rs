use syn::ext::IdentExt;
use syn::parse::{Parse, ParseStream};
use syn::spanned::Spanned;
use syn::{Attribute, Ident, LitStr, Path, Token};

use super::filter::{self, Term};
use super::{Columns, Order, each_option, limit, list, unknown, value};

/// A `cache_has_many` or a `cache_has_one`.
pub(crate) struct Has {
    pub(crate) name: Ident,
    pub(crate) target: Path,
    pub(crate) one: bool,
    pub(crate) embed: bool,
    pub(crate) foreign_key: Vec<Ident>,
    pub(crate) through: Option<Path>,
    pub(crate) target_key: Vec<Ident>,
    pub(crate) polymorphic: Option<Ident>,
    pub(crate) type_column: Option<Ident>,
    pub(crate) type_name: Option<LitStr>,
    pub(crate) order: Vec<Order>,
    pub(crate) filter: Vec<Term>,
    pub(crate) limit: Option<usize>,
}

/// One `#[cache_belongs_to]` attribute.
pub(crate) struct BelongsTo {
    pub(crate) name: Ident,
    /// The parent or, with `owners`, the enum to define.
    pub(crate) target: Path,
    pub(crate) foreign_key: Vec<Ident>,
    pub(crate) type_column: Option<Ident>,
    pub(crate) owners: Vec<Owner>,
}

/// One of the models that a polymorphic `#[cache_belongs_to]` can lead to.
pub(crate) struct Owner {
    pub(crate) model: Path,
    pub(crate) type_name: Option<LitStr>,
}

impl Parse for Owner {
    fn parse(input: ParseStream<'_>) -> syn::Result<Self> {
        let model = input.parse()?;
        Ok(Self { model, type_name: input.parse::<Option<Token![=]>>()?.map(|_| input.parse()).transpose()? })
    }
}

/// Reads `name: Model`, and hands the rest to `options`.
fn association<T>(
    attribute: &Attribute,
    options: impl FnOnce(Ident, Path, ParseStream<'_>) -> syn::Result<T>,
) -> syn::Result<T> {
    let word = attribute.path().get_ident().map(Ident::to_string).unwrap_or_default();
    let mend = |span| syn::Error::new(span, format!("start with a name and a model, as in `#[{word}(name: Model)]`"));
    attribute.meta.require_list().map_err(|_| mend(attribute.path().span()))?.parse_args_with(
        |input: ParseStream<'_>| {
            let start = input.span();
            let head = (|| Ok::<_, syn::Error>((input.parse()?, input.parse::<Token![:]>()?, input.parse()?)))();
            let (name, _, target) = head.map_err(|_| mend(start))?;
            if !input.is_empty() {
                input.parse::<Token![,]>()?;
            }
            options(name, target, input)
        },
    )
}

impl Has {
    pub(crate) fn parse(attribute: &Attribute, one: bool) -> syn::Result<Self> {
        association(attribute, |name, target, input| {
            let mut has = Self {
                name,
                target,
                one,
                embed: false,
                foreign_key: Vec::new(),
                through: None,
                target_key: Vec::new(),
                polymorphic: None,
                type_column: None,
                type_name: None,
                order: Vec::new(),
                filter: Vec::new(),
                limit: None,
            };
            each_option(input, |word, input| {
                match word.to_string().as_str() {
                    "embed" if input.peek(Token![=]) => {
                        return Err(syn::Error::new(word.span(), "write `embed` by itself"));
                    }
                    "embed" => has.embed = true,
                    "foreign_key" => has.foreign_key = value::<Columns>(&word, input, "product_id")?.0,
                    "through" => has.through = Some(value(&word, input, "JoinModel")?),
                    "target_key" => has.target_key = value::<Columns>(&word, input, "tag_id")?.0,
                    "polymorphic" => has.polymorphic = Some(value(&word, input, "owner")?),
                    "type_column" => has.type_column = Some(value(&word, input, "owner_type")?),
                    "type_name" => has.type_name = Some(filter::checked(value(&word, input, "\"shop\"")?)?),
                    "order" => has.order = list(&word, input, "position, id desc")?,
                    "filter" => has.filter = filter::terms(&list(&word, input, "approved && stars > 3")?)?,
                    "limit" if one => return Err(syn::Error::new(word.span(), "it holds one record; remove `limit`")),
                    "limit" => has.limit = Some(limit(&word, input)?),
                    _ => {
                        let known = "`embed`, `foreign_key`, `order`, `filter`, `limit`, `through`, `target_key`, \
                            `polymorphic`, `type_column` or `type_name`";
                        return Err(unknown(&word, known));
                    }
                }
                Ok(())
            })?;
            Ok(has)
        })
    }
}

impl BelongsTo {
    pub(crate) fn parse(attribute: &Attribute) -> syn::Result<Self> {
        association(attribute, |name, target, input| {
            let mut belongs = Self { name, target, foreign_key: Vec::new(), type_column: None, owners: Vec::new() };
            each_option(input, |word, input| {
                match word.to_string().as_str() {
                    "foreign_key" => belongs.foreign_key = value::<Columns>(&word, input, "shop_id")?.0,
                    "type_column" => belongs.type_column = Some(value(&word, input, "owner_type")?),
                    "polymorphic" => belongs.owners = list(&word, input, "Shop, Product = \"product\"")?,
                    "embed" => {
                        let mend = format!(
                            "a parent cannot be embedded in its children; remove `embed`, and fetch the parents of \
                             many records at once with `identity_cache::prefetch` and `include_{}()`",
                            belongs.name.unraw()
                        );
                        return Err(syn::Error::new(word.span(), mend));
                    }
                    _ => return Err(unknown(&word, "`foreign_key`, `polymorphic` or `type_column`")),
                }
                Ok(())
            })?;
            Ok(belongs)
        })
    }
}
