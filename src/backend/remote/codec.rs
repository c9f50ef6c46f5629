//! A gRPC message: the length of its head, the head in postcard, and a payload of raw bytes.

use bytes::{Buf, BufMut};
use tonic::Status;
use tonic::codec::{Codec, DecodeBuf, Decoder, EncodeBuf, Encoder};

use super::protocol::MAX_HEAD;
use crate::prelude::*;

const PREFIX: usize = size_of::<u32>();

/// The payload is its parts, end to end.
#[derive(Clone)]
pub struct Outgoing {
    head: Bytes,
    parts: Vec<Bytes>,
}

impl Outgoing {
    pub fn new(head: &impl Serialize, parts: Vec<Bytes>) -> Self {
        Self { head: postcard::to_stdvec(head).expect("plain data").into(), parts }
    }

    #[cfg(test)]
    pub fn to_vec(&self) -> Vec<u8> {
        [&(self.head.len() as u32).to_le_bytes()[..], &self.head, &self.parts.concat()].concat()
    }

    pub fn len(&self) -> usize {
        PREFIX + self.head.len() + self.parts.iter().map(Bytes::len).sum::<usize>()
    }
}

/// The head and the payload, if `message` is sound.
pub fn parse_message<T: DeserializeOwned>(mut message: Bytes) -> Option<(T, Bytes)> {
    let len = message.try_get_u32_le().ok()? as usize;
    let head = (len <= MAX_HEAD.min(message.len())).then(|| message.split_to(len))?;
    Some((postcard::from_bytes(&head).ok()?, message))
}

#[derive(Clone, Copy)]
pub struct Frames;

impl Codec for Frames {
    type Encode = Outgoing;
    type Decode = Bytes;
    type Encoder = Self;
    type Decoder = Self;

    fn encoder(&mut self) -> Self {
        Self
    }

    fn decoder(&mut self) -> Self {
        Self
    }
}

impl Encoder for Frames {
    type Item = Outgoing;
    type Error = Status;

    fn encode(&mut self, message: Outgoing, to: &mut EncodeBuf) -> Result<(), Status> {
        to.reserve(message.len());
        to.put_u32_le(message.head.len() as u32);
        [message.head].iter().chain(&message.parts).for_each(|part| to.put_slice(part));
        Ok(())
    }
}

impl Decoder for Frames {
    type Item = Bytes;
    type Error = Status;

    fn decode(&mut self, from: &mut DecodeBuf) -> Result<Option<Bytes>, Status> {
        Ok(Some(from.copy_to_bytes(from.remaining())))
    }
}
