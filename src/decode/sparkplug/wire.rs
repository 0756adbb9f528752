//! The parts of Sparkplug's protobuf messages, read in place. Generated code would first build
//! every metric, at a hundred times the size of an empty one.

const INVALID: &str = "it is not a valid Sparkplug B payload";

#[derive(Debug, Clone, Copy)]
pub(in crate::decode) enum Wire<'a> {
    Varint(u64),
    Fixed64([u8; 8]),
    Bytes(&'a [u8]),
    Fixed32([u8; 4]),
}

/// Each field's number and value. The first error ends it.
pub(in crate::decode) fn fields(
    mut bytes: &[u8],
) -> impl Iterator<Item = Result<(u64, Wire<'_>), String>> {
    std::iter::from_fn(move || {
        let field = (!bytes.is_empty()).then(|| field(&mut bytes))?;
        if field.is_none() {
            bytes = &[];
        }
        Some(field.ok_or_else(|| INVALID.into()))
    })
}

fn field<'a>(bytes: &mut &'a [u8]) -> Option<(u64, Wire<'a>)> {
    let key = varint(bytes).filter(|key| key >> 3 > 0)?;
    let value = match key & 7 {
        0 => Wire::Varint(varint(bytes)?),
        1 => Wire::Fixed64(bytes.split_off(..8)?.try_into().ok()?),
        2 => {
            let length = varint(bytes)?.try_into().ok()?;
            Wire::Bytes(bytes.split_off(..length)?)
        }
        5 => Wire::Fixed32(bytes.split_off(..4)?.try_into().ok()?),
        _ => return None,
    };
    Some((key >> 3, value))
}

fn varint(bytes: &mut &[u8]) -> Option<u64> {
    let length = bytes.iter().take(10).position(|byte| *byte < 0x80)? + 1;
    Some(
        bytes
            .split_off(..length)?
            .iter()
            .rev()
            .fold(0, |value, byte| value << 7 | u64::from(byte & 0x7F)),
    )
}

/// The metrics of a payload or of a template, which both have them as field 2.
pub(super) fn metrics(bytes: &[u8]) -> impl Iterator<Item = Result<&[u8], String>> {
    fields(bytes).filter_map(|field| match field {
        Ok((2, Wire::Bytes(metric))) => Some(Ok(metric)),
        Ok((2, _)) => Some(Err(INVALID.into())),
        other => other.err().map(Err),
    })
}

/// A payload's time in milliseconds.
pub(super) fn timestamp(payload: &[u8]) -> Result<Option<u64>, String> {
    fields(payload).try_fold(None, |time, field| match field? {
        (1, Wire::Varint(time)) => Ok(Some(time)),
        (4, Wire::Bytes(b"SPBV1.0_COMPRESSED")) => {
            Err("its payload is compressed; turn that off in the node".into())
        }
        _ => Ok(time),
    })
}

#[derive(Debug, Default)]
pub(super) struct Metric<'a> {
    pub name: Option<&'a str>,
    pub alias: Option<u64>,
    pub timestamp: Option<u64>,
    pub datatype: Option<u64>,
    /// The number of the field that holds it, and the value. `None` for a null.
    pub value: Option<(u64, Wire<'a>)>,
}

impl<'a> Metric<'a> {
    pub fn parse(bytes: &'a [u8]) -> Result<Self, String> {
        let (mut metric, mut is_null) = (Self::default(), false);
        for field in fields(bytes) {
            match field? {
                (1, Wire::Bytes(name)) => {
                    metric.name = Some(text(name)?).filter(|name| !name.is_empty())
                }
                (2, Wire::Varint(alias)) => metric.alias = Some(alias),
                (3, Wire::Varint(time)) => metric.timestamp = Some(time),
                (4, Wire::Varint(datatype)) => {
                    metric.datatype = Some(datatype).filter(|it| *it > 0)
                }
                (7, Wire::Varint(flag)) => is_null = flag != 0,
                value @ (10..=18, _) => metric.value = Some(value),
                _ => {}
            }
        }
        Ok(Self { value: metric.value.filter(|_| !is_null), ..metric })
    }

    /// The members of a template's instance. A definition has none.
    pub fn members(&self) -> Option<&'a [u8]> {
        let Some((18, Wire::Bytes(template))) = self.value else { return None };
        let is_definition =
            fields(template).any(|field| matches!(field, Ok((5, Wire::Varint(1..)))));
        Some(if is_definition { &[] } else { template })
    }
}

pub(super) fn text(bytes: &[u8]) -> Result<&str, String> {
    str::from_utf8(bytes).map_err(|_| "a metric's name or text is not UTF-8".into())
}
