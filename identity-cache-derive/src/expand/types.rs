//! What can be told from a field's type as it is written.

use proc_macro2::TokenStream;
use quote::{ToTokens, quote, quote_spanned};
use syn::spanned::Spanned;
use syn::{GenericArgument, Ident, PathArguments, Type};

use super::tuple;
use crate::model::{Field, Model, Place};

fn bare(ty: &Type) -> &Type {
    match ty {
        Type::Group(group) => bare(&group.elem),
        Type::Paren(paren) => bare(&paren.elem),
        other => other,
    }
}

/// The `T` of `wrapper<T>`.
fn inside<'a>(ty: &'a Type, wrapper: &str) -> Option<&'a Type> {
    let Type::Path(path) = bare(ty) else { return None };
    let last = path.path.segments.last().filter(|last| last.ident == wrapper)?;
    let PathArguments::AngleBracketed(arguments) = &last.arguments else { return None };
    match arguments.args.iter().collect::<Vec<_>>()[..] {
        [GenericArgument::Type(inner)] => Some(inner),
        _ => None,
    }
}

pub(super) fn without_option(ty: &Type) -> &Type {
    inside(ty, "Option").unwrap_or(ty)
}

pub(super) fn adapter(ty: &Type) -> TokenStream {
    let span = ty.span();
    match (inside(ty, "Option"), inside(ty, "Vec")) {
        (Some(inner), _) => {
            let inner = adapter(inner);
            quote_spanned!(span=> __p::Optional<#inner>)
        }
        (_, Some(inner)) if spelling(inner) == "u8" => quote_spanned!(span=> __p::Blob),
        (_, Some(inner)) => {
            let inner = adapter(inner);
            quote_spanned!(span=> __p::List<#inner>)
        }
        _ if is_whole(ty) => quote_spanned!(span=> __p::Whole),
        _ if spelling(ty) == "String" => quote_spanned!(span=> __p::Text),
        _ if is_decimal(ty) => quote_spanned!(span=> __p::Decimal<__Parts>),
        _ => quote_spanned!(span=> __p::Plain),
    }
}

fn is_whole(ty: &Type) -> bool {
    matches!(&*spelling(ty), "i16" | "i32" | "i64")
}

fn is_decimal(ty: &Type) -> bool {
    spelling(ty) == "BigDecimal"
}

/// The `__Parts` that the adapter of `ty` names, if it does. The runtime crate cannot name the type.
pub(super) fn decimal_parts(ty: &Type) -> Option<TokenStream> {
    if let Some(inner) = inside(ty, "Option").or_else(|| inside(ty, "Vec")) {
        return decimal_parts(inner);
    }
    is_decimal(ty).then(|| {
        quote! {
            struct __Parts;
            impl __p::DecimalParts<#ty> for __Parts {
                fn split(value: &#ty) -> __Option<(i64, i64)> {
                    let (digits, scale) = value.as_bigint_and_exponent();
                    __Option::Some((::core::convert::TryInto::try_into(digits).ok()?, scale))
                }
                fn join(digits: i64, scale: i64) -> #ty { <#ty>::new(::core::convert::From::from(digits), scale) }
            }
        }
    })
}

/// For the schema hash: without blanks, whose printing varies by compiler, and without module
/// paths, which a tidying of imports changes.
pub(super) fn spelling(ty: &Type) -> String {
    let written: String = bare(ty).to_token_stream().to_string().split_whitespace().collect();
    let in_name = |c: char| c.is_alphanumeric() || c == '_';
    let mut parts: Vec<&str> = written.split("::").collect();
    let last = parts.pop().unwrap_or_default();
    parts.into_iter().map(|part| part.trim_end_matches(in_name)).chain([last]).collect()
}

pub(super) fn column(model: &Model, field: &Field) -> TokenStream {
    let table = &model.table;
    let column = field.column();
    let ty = &field.ty;
    match (&field.diesel.deserialize_as, &field.diesel.serialize_as) {
        (None, None) if is_whole(ty) => quote!(__p::Col<#table::#column, #ty, __p::Whole>),
        (None, None) => quote!(__p::Col<#table::#column, #ty>),
        (from, to) => {
            let from = from.as_ref().unwrap_or(ty);
            let to = to.as_ref().unwrap_or(ty);
            quote!(__p::Converted<#table::#column, #ty, #from, #to>)
        }
    }
}

/// Some fields of a model, as one key.
pub(super) struct Key<'a> {
    pub(super) fields: Vec<&'a Field>,
    pub(super) columns: TokenStream,
    pub(super) ty: TokenStream,
}

impl<'a> Key<'a> {
    pub(super) fn of(model: &'a Model, names: &[Ident]) -> Self {
        let fields: Vec<_> = names.iter().filter_map(|name| model.field(name)).collect();
        let columns = tuple(fields.iter().map(|field| column(model, field)));
        Self { ty: tuple(fields.iter().map(|field| field.ty.to_token_stream())), fields, columns }
    }

    /// Its `KeyCodec`. Any adapter here writes the bytes that serde does.
    pub(super) fn codec(&self) -> TokenStream {
        let ty = &self.ty;
        let adapter = match self.fields[..] {
            [only] if is_whole(&only.ty) || spelling(&only.ty) == "String" => adapter(&only.ty),
            _ => quote!(__p::Plain),
        };
        quote!(__p::Probe::<#adapter, #ty>::KEY_CODEC)
    }

    /// Its value in `row`, if the place of each part is known.
    pub(super) fn value_in(&self, row: &TokenStream) -> Option<TokenStream> {
        Some(tuple(self.fields.iter().map(|field| value_in(field, row)).collect::<Option<Vec<_>>>()?))
    }
}

/// A copy of a field's value in `row`. Inside an embedded struct it may be a newtype of the column's type.
pub(super) fn value_in(field: &Field, row: &TokenStream) -> Option<TokenStream> {
    let place = field.in_row(row)?;
    let ty = &field.ty;
    let copy = quote_spanned!(field.name.span()=> ::core::clone::Clone::clone(&#place));
    Some(match field.place {
        Place::Own => copy,
        _ => quote_spanned!(field.name.span()=> ::core::convert::Into::<#ty>::into(#copy)),
    })
}
