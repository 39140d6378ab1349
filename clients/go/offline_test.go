package exchanged

import (
	"encoding/base64"
	"fmt"
	"math"
	"strings"
	"testing"
	"time"

	pb "exchanged/v1"
)

func TestOfflineValuesOfOtherTypesAreWidened(t *testing.T) {
	type colour string
	fields := must(encodeTable("Headers", Table{
		"a": uint8(1), "b": float32(0.5), "c": colour("red"), "d": []string{"x"}, "e": map[string]int{"n": -1},
	}))
	equal(t, decodeTable(fields), Table{
		"a": int64(1), "b": 0.5, "c": "red", "d": []any{"x"}, "e": Table{"n": int64(-1)},
	})
}

func TestOfflineThatCannotBeSentIsNamed(t *testing.T) {
	endless := Table{}
	endless["again"] = endless
	for text, message := range map[string]Message{
		`Headers["a"][1] is of type struct {}`: {Headers: Table{"a": []any{1, struct{}{}}}},
		"is of type map[int]int":               {Headers: Table{"a": map[int]int{}}},
		"does not fit":                         {Headers: Table{"a": uint64(math.MaxUint64)}},
		"Milliseconds()":                       {Headers: Table{"a": time.Second}},
		"send it as []byte":                    {Headers: Table{"a": "\xff"}},
		"name that is not UTF-8":               {Headers: Table{"\xff": 1}},
		"more than 16 deep":                    {Headers: endless},
		"not both":                             {Headers: Table{"x-delay": 1}, Delay: 1},
		"invalid UTF-8":                        {RoutingKey: "\xff"},
		"64 MiB":                               {Body: make([]byte, 64<<20)},
	} {
		says(t, errOf(encodeMessage(message)), text)
	}
}

func TestOfflineSettingsAreChecked(t *testing.T) {
	for _, address := range []string{"", "localhost", ":7672", "localhost:0", "localhost:70000", "http://localhost:1"} {
		says(t, errOf(newSettings(address, nil).check()), "HOST:PORT")
	}
	for text, option := range map[string]Option{
		"timeout":            WithTimeout(0),
		"not UTF-8":          WithVhost("\xff"),
		"colon":              WithCredentials("a:b", "c"),
		"missing.pem":        WithCAFile("missing.pem"),
		"no PEM certificate": WithCAFile("go.mod"),
		"client certificate": WithClientCertificate("go.mod", "go.mod"),
	} {
		says(t, errOf(newSettings("127.0.0.1:7672", []Option{option}).check()), text)
	}
}

func TestOfflineSecretsStayPrivate(t *testing.T) {
	login := WithCredentials("app", "hunter2")
	check := func(address string, options ...Option) error {
		return errOf(newSettings(address, append(options, login)).check())
	}
	says(t, check("broker.invalid:7672"), "unencrypted")
	says(t, check("localhost.invalid:7672"), "unencrypted")
	ok(t, check("broker.invalid:7672", WithTLS(nil)))
	ok(t, check("broker.invalid:7672", WithPlaintextSecret()))
	for _, loopback := range []string{"localhost:7672", "127.0.0.2:7672", "[::1]:7672"} {
		ok(t, check(loopback))
	}
	printed := fmt.Sprintf("%+v %#[1]v %v", newSettings("", []Option{login}).login, check("broker.invalid:1"))
	for _, form := range []string{"hunter2", base64.StdEncoding.EncodeToString([]byte("app:hunter2"))} {
		equal(t, strings.Contains(printed, form), false)
	}
}

func TestOfflineFailuresThatNobodyReadsAreBounded(t *testing.T) {
	var unseen failures
	for n := 0; n < 3*maxTallies; n++ {
		unseen.add(fmt.Errorf("failure %d", n))
	}
	equal(t, len(unseen.tallies), maxTallies)
	says(t, unseen.take(), "300 of the publishes failed; the first: failure 0")
}

// A crash between a commit and its confirm is too brief a moment for a test to hit every time.
func TestOfflineAResentMessageHasItsFirstReceipt(t *testing.T) {
	var resent batch
	confirmation := &Confirmation{ownKey: true}
	resent.add(nil, confirmation)
	resent.record(&pb.PublishStreamResponse{
		FirstSequence: 9,
		Outcomes:      []pb.Outcome{pb.Outcome_OUTCOME_DUPLICATE},
		Duplicates:    []*pb.Duplicate{{Sequence: 4, Outcome: pb.Outcome_OUTCOME_DELAYED}},
	})
	equal(t, confirmation.receipt, Receipt{Sequence: 4, Outcome: Delayed})
}
