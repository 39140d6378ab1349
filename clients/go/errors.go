package exchanged

import (
	"errors"
	"io"

	"google.golang.org/genproto/googleapis/rpc/errdetails"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
)

// ErrClosed says that the client or the consumer was closed before the call, or during it.
var ErrClosed = errors.New("the client or the consumer is closed")

// An Error is a refusal by the daemon, or a failure of the connection to it.
type Error struct {
	// With Unavailable and DeadlineExceeded, the request may have taken effect.
	Code codes.Code
	// Stable and for programs, such as "QUEUE_NOT_FOUND". Empty if the daemon gave no reason.
	Reason string
	// For people.
	Detail string
}

func (e *Error) Error() string { return e.Detail }

// ErrorOf finds the Error in err, or makes one from the status that a generated stub returned.
// It is nil only if err is.
func ErrorOf(err error) *Error {
	var known *Error
	if err == nil || errors.As(err, &known) {
		return known
	}
	s := status.Convert(err)
	made := &Error{Code: s.Code(), Detail: s.Message()}
	for _, detail := range s.Details() {
		if info, ok := detail.(*errdetails.ErrorInfo); ok {
			made.Reason = info.Reason
		}
	}
	return made
}

// classify is like ErrorOf, but reports every kind of broken stream as Unavailable.
func classify(err error) *Error {
	if err == io.EOF {
		return &Error{Code: codes.Unavailable, Detail: "the daemon ended the stream"}
	}
	failure := ErrorOf(err)
	// gRPC gives these for a stream that was reset. The daemon's own errors have a reason.
	if code := status.Code(err); failure.Reason == "" && (code == codes.Canceled || code == codes.Internal) {
		failure.Code = codes.Unavailable
	}
	return failure
}

func invalid(reason, detail string) *Error {
	return &Error{Code: codes.InvalidArgument, Reason: reason, Detail: detail}
}
