package exchanged

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/base64"
	"errors"
	"fmt"
	"net"
	"os"
	"strings"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
)

type login struct {
	user string
	// A function, because fmt prints unexported fields but cannot look into a closure.
	header func() string
}

func newLogin(user, secret string) *login {
	header := "Basic " + base64.StdEncoding.EncodeToString([]byte(user+":"+secret))
	return &login{user, func() string { return header }}
}

func (l *login) GetRequestMetadata(context.Context, ...string) (map[string]string, error) {
	return map[string]string{"authorization": l.header()}, nil
}

// RequireTransportSecurity is false because checkLogin enforces TLS, and exempts loopback.
func (*login) RequireTransportSecurity() bool { return false }

type keyPair struct{ certFile, keyFile string }

func (p *keyPair) load(*tls.CertificateRequestInfo) (*tls.Certificate, error) {
	certificate, err := tls.LoadX509KeyPair(p.certFile, p.keyFile)
	if err != nil {
		return nil, fmt.Errorf("client certificate %q with key %q: %w", p.certFile, p.keyFile, err)
	}
	return &certificate, nil
}

func (s *settings) security(host string) ([]grpc.DialOption, error) {
	config, err := s.tlsConfig()
	if err != nil {
		return nil, err
	}
	// Its successor, credentials/insecure, is not in Debian 12's grpc-go.
	transport := grpc.WithInsecure()
	if config != nil {
		transport = grpc.WithTransportCredentials(credentials.NewTLS(config))
	}
	if s.login == nil {
		return []grpc.DialOption{transport}, nil
	}
	if err := s.checkLogin(config != nil || isLoopback(host)); err != nil {
		return nil, err
	}
	return []grpc.DialOption{transport, grpc.WithPerRPCCredentials(s.login)}, nil
}

func (s *settings) checkLogin(private bool) error {
	if s.login.user == "" || strings.Contains(s.login.user, ":") {
		// The name is left out: it may be "user:secret".
		return errors.New("a user's name cannot be empty or have a colon")
	}
	if !private && !s.allowPlaintext {
		return fmt.Errorf("the secret would go to %s unencrypted; "+
			"use WithTLS or WithCAFile, or allow it with WithPlaintextSecret", s.address)
	}
	return nil
}

// tlsConfig is nil if no option asks for TLS.
func (s *settings) tlsConfig() (*tls.Config, error) {
	config := s.tls.Clone()
	if config == nil {
		if s.caFile == nil && s.keyPair == nil && s.serverName == nil {
			return nil, nil
		}
		config = &tls.Config{}
	}
	if s.caFile != nil {
		pem, err := os.ReadFile(*s.caFile)
		if err != nil {
			return nil, fmt.Errorf("reading the CA file: %w", err)
		}
		config.RootCAs = x509.NewCertPool()
		if !config.RootCAs.AppendCertsFromPEM(pem) {
			return nil, fmt.Errorf("the CA file %q has no PEM certificate", *s.caFile)
		}
	}
	if s.keyPair != nil {
		if _, err := s.keyPair.load(nil); err != nil {
			return nil, err
		}
		config.GetClientCertificate = s.keyPair.load
	}
	if s.serverName != nil {
		config.ServerName = *s.serverName
	}
	return config, nil
}

func isLoopback(host string) bool {
	return strings.EqualFold(host, "localhost") || net.ParseIP(host).IsLoopback()
}
