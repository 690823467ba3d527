//! The static that describes a model, and its registration.

use proc_macro2::TokenStream;
use quote::{ToTokens, quote};
use syn::Ident;

use super::record::codec_name;
use super::text;
use super::types::{Key, spelling};
use crate::attributes::{FieldKind, Has, Index, Order, Term};
use crate::model::{Field, Model, Place};

fn names(names: &[Ident]) -> TokenStream {
    let names = names.iter().map(text);
    quote!(&[#(#names),*])
}

fn optional(value: Option<impl ToTokens>) -> TokenStream {
    value.map_or_else(|| quote!(__Option::None), |value| quote!(__Option::Some(#value)))
}

fn order(order: &[Order]) -> TokenStream {
    let fields = order.iter().map(|by| text(&by.field));
    let descending = order.iter().map(|by| by.descending);
    quote!(&[#(__p::Order { field: #fields, descending: #descending }),*])
}

fn filter(terms: &[Term]) -> TokenStream {
    let terms = terms.iter().map(|term| match term {
        Term::Field(field) => {
            let field = text(field);
            quote!(__p::Term::Field(#field))
        }
        Term::Sql(sql) => quote!(__p::Term::Sql(#sql)),
    });
    quote!(&[#(#terms),*])
}

pub(super) fn fields(model: &Model) -> TokenStream {
    let field = |(nth, field): (usize, &Field)| {
        let table = &model.table;
        let column = field.column();
        let name = text(&field.name);
        let alias = text(column);
        let ty = [Some(&field.ty), field.diesel.deserialize_as.as_ref()]
            .into_iter()
            .flatten()
            .map(spelling)
            .collect::<Vec<_>>()
            .join("<-");
        // A type that was not written follows from the column.
        let ty = if model.defaulted.contains(&field.name) { "default".into() } else { ty };
        let sql =
            if !field.diesel.is_column() { quote!("") } else { quote!(<#table::#column as __p::diesel::Column>::NAME) };
        let kind = match (&field.place, field.diesel.kind) {
            (Place::Inside(_), _) => quote!(InEmbedded),
            (Place::Unknown, _) => quote!(Unplaced),
            (Place::Own, FieldKind::Column) => quote!(Column),
            (Place::Own, FieldKind::Expression) => quote!(Expression),
            (Place::Own, FieldKind::Embedded) => quote!(Embedded),
        };
        let is_nullable = match field.diesel.is_column() {
            true => quote!(__p::is_nullable::<#table::#column>()),
            false => quote!(true),
        };
        let codec = codec_name(nth);
        let is_secret = field.is_secret == Some(true) || model.options.secret;
        // A column that is no field has no place for the attribute, and no record holds it.
        let is_declared = is_secret || field.is_secret.is_some() || !matches!(field.place, Place::Own);
        quote! {
            __p::Field {
                name: #name,
                kind: __p::FieldKind::#kind,
                alias: #alias,
                column: #sql,
                ty: #ty,
                is_faithful: #codec.is_faithful,
                is_nullable: #is_nullable,
                is_secret: #is_secret,
                has_declared_secrecy: #is_declared,
            }
        }
    };
    let fields = model.fields_and_columns().enumerate().map(field);
    quote!(&[#(#fields),*])
}

fn index(model: &Model, index: &Index) -> TokenStream {
    let by = names(&index.by);
    let attribute = optional(index.attribute.as_ref().map(text));
    let order = order(&index.order);
    let key_codec = Key::of(model, &index.by).codec();
    let lowered = names(&index.lowered);
    let filter = filter(&index.filter);
    let limit = optional(index.limit);
    quote! {
        __p::Index {
            by: #by,
            lowered: #lowered,
            key_is_faithful: #key_codec.is_faithful,
            attribute: #attribute,
            filter: #filter,
            order: #order,
            limit: #limit,
        }
    }
}

fn association(has: &Has) -> TokenStream {
    let Has { target, embed, one, .. } = has;
    let foreign_key = names(&has.foreign_key);
    let target_key = names(&has.target_key);
    let order = order(&has.order);
    let through = optional(
        has.through
            .as_ref()
            .map(|model| quote!(__p::Through { model: <#model as __p::Model>::description, target_key: #target_key })),
    );
    let owner_type = has.type_column.as_ref().map(text).zip(has.type_name.as_ref());
    let owner_type = optional(owner_type.map(|(column, name)| quote!((#column, #name))));
    let filter = filter(&has.filter);
    let limit = optional(has.limit);
    quote! {
        __p::Association {
            target: <#target as __p::Model>::description,
            through: #through,
            foreign_key: #foreign_key,
            owner_type: #owner_type,
            filter: #filter,
            limit: #limit,
            order: #order,
            embed: #embed,
            one: #one,
        }
    }
}

pub(super) fn expand(model: &Model) -> TokenStream {
    let Model { name, table, options, .. } = model;
    let label = text(name);
    let primary_key = names(&model.primary_key);
    let indexes = model.indexes.iter().map(|one| index(model, one));
    let associations = model.has.iter().map(association);
    let ttl = optional(options.ttl_seconds);
    let all_limit = optional(model.all_limit);
    let crate::attributes::Options { version, entry, cache_absence, dependents, queries, .. } = options;
    let markers =
        [(*entry, quote!(HasEntry)), (model.all_limit.is_some(), quote!(HasAll)), (*dependents, quote!(HasDependents))];
    let markers = markers.into_iter().filter(|(holds, _)| *holds).map(|(_, marker)| marker);
    let answers = [quote!(Pg), quote!(Mysql), quote!(Mariadb), quote!(Sqlite)].map(|backend| {
        quote! {
            __p::Answers {
                selection: __p::Ask::<#name, __p::backends::#backend>::SELECTION,
                base_query: __p::Ask::<#name, __p::backends::#backend>::BASE_QUERY,
                table_key: __p::Ask::<#table::table, __p::backends::#backend>::TABLE_KEY,
                table_columns: __p::Ask::<#table::table, __p::backends::#backend>::TABLE_COLUMNS,
            }
        }
    });
    quote! {
        static __DESCRIPTION: __p::Description = __p::Description {
            name: #label,
            table: __p::TableName::of::<#table::table>,
            fields: <#name as __p::Model>::FIELDS,
            primary_key: #primary_key,
            key_is_faithful: <#name as __p::Model>::KEY_CODEC.is_faithful,
            indexes: &[#(#indexes),*],
            associations: &[#(#associations),*],
            ttl_seconds: #ttl,
            version: #version,
            has_entry: #entry,
            cache_absence: #cache_absence,
            has_dependents: #dependents,
            has_queries: #queries,
            all_limit: #all_limit,
            answers: [#(#answers),*],
            reads: ::std::sync::OnceLock::new(),
            schema: ::std::sync::OnceLock::new(),
        };
        __p::inventory::submit!(__p::Registered(&__DESCRIPTION));
        #(impl __p::#markers for #name { const DERIVED: __p::Derived = __p::Derived; })*
    }
}
