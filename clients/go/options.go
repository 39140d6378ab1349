package exchanged

import (
	"crypto/tls"
	"fmt"
	"net"
	"strconv"
	"time"
	"unicode/utf8"

	"google.golang.org/grpc"
)

// An Option is a setting for New.
type Option func(*settings)

type settings struct {
	address     string
	vhost       string
	timeout     time.Duration
	deduplicate bool

	login          *login
	allowPlaintext bool

	tls        *tls.Config
	caFile     *string
	keyPair    *keyPair
	serverName *string
}

func newSettings(address string, options []Option) *settings {
	s := &settings{address: address, vhost: "/", timeout: 30 * time.Second}
	for _, apply := range options {
		apply(s)
	}
	return s
}

// check validates the settings, and returns the gRPC options for TLS and credentials.
func (s *settings) check() ([]grpc.DialOption, error) {
	host, port, _ := net.SplitHostPort(s.address)
	if number, err := strconv.ParseUint(port, 10, 16); host == "" || number == 0 || err != nil {
		return nil, fmt.Errorf("the address must be HOST:PORT, such as 127.0.0.1:7672, not %q", s.address)
	}
	if s.timeout <= 0 {
		return nil, fmt.Errorf("the timeout must be above zero, not %v", s.timeout)
	}
	if !utf8.ValidString(s.vhost) {
		return nil, fmt.Errorf("the virtual host's name %q is not UTF-8", s.vhost)
	}
	return s.security(host)
}

// WithVhost sets the virtual host. The default is "/".
func WithVhost(name string) Option { return func(s *settings) { s.vhost = name } }

// WithTimeout sets how long any call waits for a daemon that is unreachable or does not respond.
// The default is 30 seconds.
func WithTimeout(timeout time.Duration) Option { return func(s *settings) { s.timeout = timeout } }

// WithDeduplication gives a unique idempotency key to each message that has none, so that a message
// that is resent after a broken connection is stored only once.
func WithDeduplication() Option { return func(s *settings) { s.deduplicate = true } }

// WithCredentials sends a user's name and secret with every call. Beyond loopback that needs TLS,
// or WithPlaintextSecret.
func WithCredentials(user, secret string) Option {
	return func(s *settings) { s.login = newLogin(user, secret) }
}

// WithPlaintextSecret lets the secret cross a network without TLS.
func WithPlaintextSecret() Option { return func(s *settings) { s.allowPlaintext = true } }

// WithTLS turns TLS on. A nil config trusts the system's roots. WithCAFile, WithClientCertificate
// and WithServerName change a copy of it.
func WithTLS(config *tls.Config) Option {
	if config == nil {
		config = &tls.Config{}
	}
	return func(s *settings) { s.tls = config }
}

// WithCAFile turns TLS on, and trusts only the certificates in this PEM file.
func WithCAFile(path string) Option { return func(s *settings) { s.caFile = &path } }

// WithClientCertificate turns mutual TLS on. The PEM files are read again for each connection, so
// a renewed certificate needs no restart.
func WithClientCertificate(certFile, keyFile string) Option {
	return func(s *settings) { s.keyPair = &keyPair{certFile, keyFile} }
}

// WithServerName turns TLS on, and expects this name in the daemon's certificate in place of the
// address's host.
func WithServerName(name string) Option { return func(s *settings) { s.serverName = &name } }
