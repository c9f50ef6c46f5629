//! What a store's error means for a disk. Only its code is shown, since its text may quote the credentials.

use std::error::Error;

use object_store::client::HttpError;

use crate::backend::error::DiskError;
use crate::backend::network::cause;

const MAX_CODE: usize = 64;

/// The code in the store's answer, or else that answer's HTTP status.
fn code_of(error: &object_store::Error) -> Option<String> {
    let text = error.to_string();
    let (_, rest) = text
        .split_once("<Code>")
        .or(text.split_once("status code: "))
        .or(text.split_once("(code: "))?;
    Some(rest.chars().take_while(char::is_ascii_alphanumeric).take(MAX_CODE).collect())
}

pub fn disk_error(error: object_store::Error) -> DiskError {
    let mut causes =
        std::iter::successors(Some(&error as &(dyn Error + 'static)), |&it| it.source());
    if let Some(failure) = causes.find(|it| it.is::<HttpError>()) {
        return DiskError::Unreachable(cause(
            failure,
            "its certificate is not trusted; set AWS_CA_BUNDLE",
        ));
    }
    let code = code_of(&error).unwrap_or_default();
    let refused = |why: &str| DiskError::Refused(format!("{why} ({code})"));
    match &*code {
        "NoSuchKey" | "404" => DiskError::Missing,
        "InvalidRange" | "416" => DiskError::Corrupt("it is cut short"),
        "InvalidObjectState" => DiskError::Corrupt(
            "it has been archived; restore it, and remove the bucket's lifecycle rule",
        ),
        "XMinioStorageFull" | "XMinioAdminBucketQuotaExceeded" | "QuotaExceeded" | "507" => {
            DiskError::Full
        }
        "SlowDown"
        | "SlowDownRead"
        | "SlowDownWrite"
        | "ServiceUnavailable"
        | "InternalError"
        | "RequestTimeout"
        | "XMinioServerNotInitialized"
        | "429"
        | "500"
        | "502"
        | "503"
        | "504" => DiskError::Unreachable(format!("it keeps answering {code}")),
        "NoSuchBucket" => refused("there is no such bucket; create it first"),
        "InvalidAccessKeyId" | "SignatureDoesNotMatch" | "ExpiredToken" | "InvalidToken" => {
            refused("the credentials are wrong, or have expired")
        }
        "AccessDenied" | "403" => refused("the credentials do not allow that"),
        "RequestTimeTooSkewed" => {
            refused("this machine's clock is too far from the store's; set the clock")
        }
        "AuthorizationHeaderMalformed" => refused("the region is wrong; set AWS_REGION"),
        "" if error.to_string().contains("redirect") => {
            DiskError::Refused("the bucket is in another region; set AWS_REGION".into())
        }
        "" => DiskError::Refused("its answer is not understood; is it an S3 store?".into()),
        _ => refused("the request has failed"),
    }
}
