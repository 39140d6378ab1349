package exchanged

import (
	"crypto/tls"
	"testing"
	"time"

	"google.golang.org/grpc/codes"
)

func trusting(t *testing.T) Option { return WithCAFile(setting(t, "CA")) }

var (
	asOps = WithCredentials("ops", "sécret: 1")
	asApp = WithCredentials("app", "secret 2")
)

// cannotConnect repeats a brief wait until an attempt has had the time to meet the cause.
func cannotConnect(t *testing.T, options ...Option) (err error) {
	client := connect(t, append(options, WithTimeout(200*time.Millisecond))...)
	eventually(t, func() bool {
		err = client.WaitReady(ctx)
		fails(t, err, codes.Unavailable, "")
		return ErrorOf(err).Detail != client.conn.timedOut(nil).Detail
	})
	return err
}

func TestTLSChecksBothSides(t *testing.T) {
	client := withQueue(t, 1, trusting(t), WithServerName("localhost"), asOps)
	equal(t, stats(client, "q").Ready, 1)
	says(t, cannotConnect(t, WithTLS(nil), asOps), "unknown authority")
	says(t, cannotConnect(t, trusting(t), WithServerName("other.invalid"), asOps), "other.invalid")
	says(t, cannotConnect(t, asOps), "TLS settings")

	for _, who := range []Option{WithCredentials("ops", "wrong"), WithTLS(nil)} {
		stranger := connect(t, trusting(t), who)
		ok(t, stranger.WaitReady(ctx))
		fails(t, stranger.DeclareQueue(ctx, "q", nil), codes.Unauthenticated, "UNAUTHENTICATED")
		fails(t, errOf(stranger.Publish(ctx, numbered(0))), codes.Unauthenticated, "UNAUTHENTICATED")
		fails(t, errOf(stranger.Consume(ctx, "q")), codes.Unauthenticated, "UNAUTHENTICATED")
	}
}

func TestTLSUsersKeepToTheirRightsUntilRevoked(t *testing.T) {
	ops := withQueue(t, 0, trusting(t), asOps)
	ok(t, ops.Bind(ctx, Binding{Source: "amq.fanout", Queue: "q"}))
	app := connect(t, trusting(t), asApp)
	allowed := Message{Exchange: "amq.fanout"}
	fails(t, app.DeclareQueue(ctx, "other", nil), codes.PermissionDenied, "PERMISSION_DENIED")
	fails(t, errOf(app.Publish(ctx, Message{Exchange: "amq.topic"})), codes.PermissionDenied, "PERMISSION_DENIED")
	must(app.Publish(ctx, allowed))
	consumer := must(app.Consume(ctx, "q"))
	must(consumer.Next(ctx))

	ask(t, "revoke")
	fails(t, errOf(consumer.Next(ctx)), codes.Unauthenticated, "UNAUTHENTICATED")
	fails(t, errOf(app.Publish(ctx, allowed)), codes.Unauthenticated, "UNAUTHENTICATED")
	must(ops.Publish(ctx, allowed))
}

func TestMutualTLSNeedsNoSecret(t *testing.T) {
	shared := &tls.Config{MinVersion: tls.VersionTLS12}
	certificate := WithClientCertificate(setting(t, "CERT"), setting(t, "KEY"))
	client := withQueue(t, 1, WithTLS(shared), trusting(t), certificate)
	equal(t, must(must(client.Consume(ctx, "q")).Next(ctx)).Body, numbered(0).Body)
	equal(t, shared.RootCAs, nil)
	says(t, cannotConnect(t, trusting(t)), "TLS settings")
}
