//! A polymorphic `cache_belongs_to`: its enums, and lookups by owner.

use proc_macro2::{Span, TokenStream};
use quote::{format_ident, quote};
use syn::{Ident, Path};

use super::associations::{Followed, parent_of};
use super::indexes::{constant, key_bound};
use super::types::{Key, without_option};
use super::{Function, cached_name, text};
use crate::attributes::BelongsTo;
use crate::model::{Model, last_name};

/// Writes the enums and functions of one polymorphic `#[cache_belongs_to]`.
struct Owners<'a> {
    belongs: &'a BelongsTo,
    records: Ident,
    ids: Ident,
    models: Vec<&'a Path>,
    variants: Vec<&'a Ident>,
    type_names: Vec<String>,
}

fn owners(model: &Model) -> impl Iterator<Item = Owners<'_>> {
    model.belongs_to.iter().filter(|belongs| !belongs.owners.is_empty()).map(|belongs| {
        let name = text(last_name(&belongs.target));
        let all = belongs.owners.iter();
        Owners {
            belongs,
            records: Ident::new(&name, Span::call_site()),
            ids: format_ident!("{name}Id"),
            models: all.clone().map(|owner| &owner.model).collect(),
            variants: all.clone().map(|owner| last_name(&owner.model)).collect(),
            type_names: all
                .map(|owner| owner.type_name.as_ref().map_or_else(|| text(last_name(&owner.model)), syn::LitStr::value))
                .collect(),
        }
    })
}

pub(super) fn definitions(model: &Model) -> TokenStream {
    let definition = |Owners { belongs, records, ids, models, variants, .. }: Owners<'_>| {
        let visibility = &model.visibility;
        let doc = format!("The `{}` of a [`{}`].", text(&belongs.name), model.name);
        let id_doc = format!("The type and primary key of an [`{records}`].");
        quote! {
            #[doc = #doc]
            #[derive(::core::clone::Clone)]
            #visibility enum #records { #(#[doc = "An owner of this type."] #variants(::identity_cache::Cached<#models>),)* }

            #[doc = #id_doc]
            #[derive(::core::clone::Clone, ::core::fmt::Debug, ::core::cmp::PartialEq, ::core::cmp::Eq, ::core::hash::Hash)]
            #visibility enum #ids { #(#[doc = "An owner of this type."] #variants(::identity_cache::Id<#models>),)* }
        }
    };
    owners(model).map(definition).collect()
}

pub(super) fn functions(model: &Model) -> TokenStream {
    owners(model)
        .map(|owners| [owners.following(model), owners.lookups(model)].into_iter().collect::<TokenStream>())
        .collect()
}

impl Owners<'_> {
    fn columns(&self) -> Vec<Ident> {
        self.belongs.type_column.iter().chain(&self.belongs.foreign_key).cloned().collect()
    }

    fn following(&self, model: &Model) -> TokenStream {
        let Self { belongs, records, ids, models, variants, type_names } = self;
        let type_field = Key::of(model, &self.columns()).fields[0];
        let type_name = type_field.in_row(&quote!(row));
        let text_type = without_option(&type_field.ty);
        let each = models.iter().zip(variants).zip(type_names).map(|((target, variant), name)| {
            let test = quote!(::core::convert::AsRef::<str>::as_ref(__p::Nullable::<#text_type>::present(&#type_name)?) == #name);
            let parent = parent_of(model, belongs, target, &test);
            quote!(#parent.map(|owner| owner.map(#records::#variant)))
        });
        let prefetch = each.reduce(|one, other| quote!(#one.or(#other))).unwrap_or_default();
        let followed = Followed { name: &belongs.name, output: quote!(__Option<#records>), models: models.clone() };
        let name = &model.name;
        let visibility = &model.visibility;
        let include = followed.include(model, &prefetch);
        let fetch = followed.function(model).fetching(model);
        quote! {
            impl #name { #include #fetch }
            impl #records {
                /// Its type and primary key.
                #[must_use]
                #visibility fn id(&self) -> #ids {
                    match self { #(Self::#variants(owner) => #ids::#variants(__p::Model::primary_key_value(&**owner)),)* }
                }
            }
            impl ::core::fmt::Debug for #records {
                fn fmt(&self, f: &mut ::core::fmt::Formatter<'_>) -> ::core::fmt::Result { ::core::fmt::Debug::fmt(&self.id(), f) }
            }
        }
    }

    fn lookups(&self, model: &Model) -> TokenStream {
        let (Self { belongs, ids, variants, type_names, .. }, columns) = (self, self.columns());
        let nth = model.indexes.iter().position(|index| index.is_plain_on(&columns));
        let Some(index) = nth.filter(|_| model.options.entry).map(constant) else { return TokenStream::new() };
        let key = Key::of(model, &columns);
        let cached = cached_name(model);
        let name = text(&belongs.name);
        let type_type = &key.fields[0].ty;
        let id_type = &key.fields[1].ty;
        let bare_id = without_option(id_type);
        let lists = quote! {
            #index.records_of(owners, |owner| __Option::Some(match ::core::clone::Clone::clone(owner) {
                #(#ids::#variants(id) => (
                    __ic::IntoValue::<#type_type>::into_value(#type_names),
                    __ic::IntoValue::<#id_type>::into_value(__p::shape::convert::<_, #bare_id>(id)?),
                ),)*
            }))
        };
        let function = |form: &str, doc: String, output, request| Function {
            name: format!("{form}_by_{name}"),
            doc,
            method: false,
            arguments: quote!(owners: impl ::core::iter::IntoIterator<Item = #ids>),
            output,
            bounds: [quote!(__S::Backend), quote!(__DB)].map(|backend| {
                let key = key_bound(&key, &backend);
                quote!(Self: __p::Load<#backend>, #key)
            }),
            request,
        };
        let flat_doc = format!("The records of each `{name}`, whatever its type, in the order asked.");
        let flat =
            function("multi", flat_doc, quote!(__Vec<#cached>), quote!(#lists.map(__p::shape::each_list))).both(model);
        let grouped_doc = format!("Each `{name}`, in the order asked, with its records.");
        let grouped = function("grouped", grouped_doc, quote!(__Vec<(#ids, __Vec<#cached>)>), lists).fetching(model);
        let owner = &model.name;
        quote!(impl #owner { #flat #grouped })
    }
}
