package exchanged

import (
	"context"
	"fmt"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/connectivity"
	health "google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/protobuf/proto"
)

// retry repeats attempt while the daemon is unavailable, until the time is up.
func (c *connection) retry(ctx context.Context, attempt func(context.Context) error) error {
	limited, cancel := context.WithTimeout(ctx, c.timeout)
	defer cancel()
	var outage *Error
	for pauses := (pauses{}); ; pauses.wait(limited) {
		err := attempt(limited)
		if err == nil {
			return nil
		}
		if over := c.interruption(ctx); over != nil {
			return over
		}
		if expired(limited) != nil {
			return c.timedOut(outage)
		}
		if outage = classify(err); outage.Code != codes.Unavailable {
			return outage
		}
	}
}

// once makes a call without retries, because a repeat would miscount or act on newer data.
func (c *connection) once(ctx context.Context, call func(context.Context) error) error {
	if err := c.waitReady(ctx); err != nil {
		return err
	}
	limited, cancel := context.WithTimeout(ctx, c.timeout)
	defer cancel()
	err := call(limited)
	if err == nil {
		return nil
	}
	if over := c.interruption(ctx); over != nil {
		return over
	}
	if expired(limited) != nil {
		return c.timedOut(nil)
	}
	failure := classify(err)
	if failure.Code == codes.Unavailable {
		failure.Detail = fmt.Sprintf("lost the daemon at %s (%s); the request may have taken effect, "+
			"and was not repeated", c.address, failure.Detail)
	}
	return failure
}

func (c *connection) waitReady(ctx context.Context) error {
	return c.retry(ctx, func(ctx context.Context) error {
		response, err := health.NewHealthClient(c.channel).Check(ctx, &health.HealthCheckRequest{})
		if err == nil && response.Status != health.HealthCheckResponse_SERVING {
			return &Error{Code: codes.Unavailable, Detail: "it is starting or stopping"}
		}
		return err
	})
}

// interruption returns an error if the call failed because the client was closed or ctx ended.
func (c *connection) interruption(ctx context.Context) error {
	if c.closed.Load() {
		return ErrClosed
	}
	return expired(ctx)
}

// timedOut builds the error for a timeout. outage is the error of the last failed attempt.
func (c *connection) timedOut(outage *Error) *Error {
	if outage == nil {
		if c.channel.GetState() == connectivity.Ready {
			detail := fmt.Sprintf("the daemon at %s did not answer within %v", c.address, c.timeout)
			return &Error{Code: codes.DeadlineExceeded, Detail: detail}
		}
		outage = &Error{Detail: "no answer"}
	}
	detail := fmt.Sprintf("no daemon was serving at %s within %v (%s); check the address and the "+
		"TLS settings, and that `exchanged serve` is running", c.address, c.timeout, outage.Detail)
	return &Error{Code: codes.Unavailable, Reason: outage.Reason, Detail: detail}
}

// repeat makes a call that is safe to repeat.
func repeat[Request proto.Message, Response any](ctx context.Context, c *connection,
	method func(context.Context, Request, ...grpc.CallOption) (Response, error), request Request,
) error {
	if err := checkEncodable(request); err != nil {
		return err
	}
	return c.retry(ctx, func(ctx context.Context) error {
		_, err := method(ctx, request)
		return err
	})
}

// checkEncodable finds names that are not UTF-8, which gRPC would report as if the stream broke.
func checkEncodable(request proto.Message) error {
	if _, err := proto.Marshal(request); err != nil {
		return invalid("MALFORMED_REQUEST", fmt.Sprintf("the request cannot be encoded: %v", err))
	}
	return nil
}
