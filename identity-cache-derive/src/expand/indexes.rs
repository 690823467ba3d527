//! The functions of `cache_index` and `cache_attribute`.

use proc_macro2::{Span, TokenStream};
use quote::{format_ident, quote};
use syn::Ident;

use super::record::codec_name;
use super::types::{Key, column};
use super::{Function, cached_name, text, tuple};
use crate::attributes::Index;
use crate::model::{Field, Model};

pub(super) fn constant(nth: usize) -> Ident {
    format_ident!("__INDEX_{nth}")
}

/// The bound that makes a key usable, and keeps its value's type known.
pub(super) fn key_bound(key: &Key<'_>, backend: &TokenStream) -> TokenStream {
    let Key { columns, ty, .. } = key;
    quote!(#columns: __p::Key<#backend> + __p::Columns<Value = #ty>)
}

/// How many lookups a function takes, and how it returns their answers.
#[derive(Clone, Copy)]
enum Form {
    Single,
    Flat,
    Keyed,
}

/// Writes the `fetch_by_*` functions of one index.
struct Lookups<'a> {
    model: &'a Model,
    index: &'a Index,
    nth: usize,
    key: Key<'a>,
    attribute: Option<&'a Field>,
}

pub(super) fn expand(model: &Model) -> TokenStream {
    let all: Vec<_> = model
        .indexes
        .iter()
        .enumerate()
        .map(|(nth, index)| {
            let attribute = index.attribute.as_ref().and_then(|name| model.field(name));
            Lookups { model, index, nth, key: Key::of(model, &index.by), attribute }
        })
        .collect();
    let name = &model.name;
    let definitions = all.iter().map(Lookups::definition);
    let functions = all.iter().filter(|lookups| !lookups.index.has_no_functions).map(Lookups::functions);
    let constants = (0..all.len()).map(constant);
    let bounds = all.iter().map(|lookups| lookups.bounds(&quote!(__DB)));
    let own = [(model.options.entry, quote!(auditor_of_rows)), (model.all_limit.is_some(), quote!(auditor_of_all))];
    let own = own.into_iter().filter(|(stored, _)| *stored).map(|(_, auditor)| auditor);
    quote! {
        #(#definitions)*
        impl #name { #(#functions)* }

        impl<__DB: __p::Backend> __p::Audited<__DB> for #name where Self: __p::Load<__DB>, #(#bounds,)* {
            fn auditors() -> __Vec<__p::Auditor<__DB>> {
                ::std::vec![#(__p::#own::<__DB, Self>(),)* #(#constants.auditor(),)*]
            }
        }
    }
}

impl Lookups<'_> {
    fn definition(&self) -> TokenStream {
        let name = &self.model.name;
        let nth = self.nth;
        let constant = constant(self.nth);
        let columns = &self.key.columns;
        let key_codec = self.key.codec();
        let Some(field) = self.attribute else {
            let key_of = match self.key.value_in(&quote!(row)) {
                Some(value) => quote!(|row: &#name| __Option::Some(#value)),
                None => quote!(|_| __Option::None),
            };
            return quote!(const #constant: __p::IndexOf<#name, #columns> = __p::IndexOf::new(#nth, #key_codec, #key_of););
        };
        let codec = codec_name(self.model.fields_and_columns().position(|other| other.name == field.name).unwrap_or(0));
        let column = column(self.model, field);
        quote!(const #constant: __p::AttributeOf<#name, #columns, #column> = __p::AttributeOf::new(#nth, #key_codec, #codec);)
    }

    fn bounds(&self, backend: &TokenStream) -> TokenStream {
        let key = key_bound(&self.key, backend);
        let Some(field) = self.attribute else { return quote!(Self: __p::Load<#backend>, #key) };
        let column = column(self.model, field);
        let ty = &field.ty;
        quote!(#key, #column: __p::Read<#backend> + __p::Columns<Value = #ty>)
    }

    fn functions(&self) -> TokenStream {
        let model = self.model;
        let cached = cached_name(self.model);
        if let Some(field) = self.attribute {
            let name = text(&field.name);
            let ty = &field.ty;
            let function = |prefix, form| {
                self.function(&format!("{prefix}{name}_"), form, &quote!(values), &quote!(#ty), &format!("`{name}`"))
            };
            return [function("", Form::Single).both(model), function("multi_", Form::Keyed).both(model)]
                .into_iter()
                .collect();
        }
        let ids = |prefix, form| self.function(prefix, form, &quote!(ids), &quote!(__ic::Id<Self>), "primary key");
        let records = |prefix, form| self.function(prefix, form, &quote!(records), &quote!(#cached), "record");
        let mut functions =
            vec![ids("id_", Form::Single).fetching(model), ids("multi_id_", Form::Keyed).fetching(model)];
        if model.options.entry {
            functions.push(records("", Form::Single).both(model));
            functions.push(records("multi_", Form::Flat).both(model));
            functions.push(records("grouped_", Form::Keyed).fetching(model));
            functions.extend((!self.index.unique).then(|| self.page(records("page_", Form::Single)).fetching(model)));
        }
        functions.into_iter().collect()
    }

    fn value(&self) -> TokenStream {
        tuple(self.key.fields.iter().map(|Field { name, ty, .. }| quote!(__ic::IntoValue::<#ty>::into_value(#name))))
    }

    fn function(&self, prefix: &str, form: Form, call: &TokenStream, item: &TokenStream, what: &str) -> Function {
        let fields = &self.key.fields;
        let key_type = &self.key.ty;
        let unique = self.index.unique;
        let names = fields.iter().map(|field| &field.name);
        let types = fields.iter().map(|field| &field.ty);
        let value = self.value();
        let lookups = Ident::new("lookups", Span::mixed_site());
        let (arguments, keys) = if let Form::Single = form {
            (quote!(#(#names: impl __ic::IntoValue<#types>),*), quote!(::std::vec![#value]))
        } else {
            let pattern = tuple(names.map(|name| quote!(#name)));
            let each = tuple(types.map(|ty| quote!(impl __ic::IntoValue<#ty>)));
            (
                quote!(#lookups: impl ::core::iter::IntoIterator<Item = #each>),
                quote!(__p::shape::each(#lookups, |#pattern| #value)),
            )
        };
        let answer = if unique { quote!(__Option<#item>) } else { quote!(__Vec<#item>) };
        let by = self.index.part_names();
        let which = if unique { "the row, if any," } else { "each row" };
        let columns = by.join("` and `");
        let (shape, output, doc) = match form {
            Form::Single => ("", answer, format!("The {what} of {which} with this `{columns}`.")),
            Form::Flat => (
                "each_",
                quote!(__Vec<#item>),
                format!("The {what} of {which} with each `{columns}`, in the order asked."),
            ),
            Form::Keyed => (
                "keyed_",
                quote!(__Vec<(#key_type, #answer)>),
                format!("Each `{columns}`, in the order asked, with the {what} of {which} that has it."),
            ),
        };
        let shape = format_ident!("{shape}{}", if unique { "one" } else { "list" });
        let constant = constant(self.nth);
        Function {
            name: format!("{prefix}by_{}", self.index.function_suffix()),
            doc,
            method: false,
            arguments,
            output,
            bounds: [quote!(__S::Backend), quote!(__DB)].map(|backend| self.bounds(&backend)),
            request: quote!(#constant.#call(#keys).map(__p::shape::#shape)),
        }
    }

    fn page(&self, whole: Function) -> Function {
        let arguments = &whole.arguments;
        let value = self.value();
        let constant = constant(self.nth);
        let page = Ident::new("page", Span::mixed_site());
        let cached = cached_name(self.model);
        Function {
            doc: "One page of those records, with their total. Only that page's rows are fetched.".into(),
            arguments: quote!(#arguments, #page: __ic::Page<__ic::Id<Self>>),
            output: quote!(__ic::Paged<#cached>),
            request: quote!(#constant.page(#value, #page)),
            ..whole
        }
    }
}
