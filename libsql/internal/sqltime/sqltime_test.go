package sqltime

import (
	"testing"
	"time"

	"github.com/walstore/walstore/internal/testkit/expect"
)

func TestStoredTimeIsReadAsTheSameInstant(t *testing.T) {
	tokyo := time.FixedZone("JST", 9*3600)
	for _, codec := range []Codec{{}, {Layout: StringLayout}, {Layout: ZonelessLayout, StoredZone: tokyo}, {Unit: time.Millisecond}} {
		for _, year := range []int{-44, 1970, 2031, 12000} {
			want := time.Date(year, 1, 29, 4, 5, 6, 0, time.FixedZone("CET", 3600))
			stored := codec.Encode(want)
			read := stored
			switch value := stored.(type) {
			case string:
				read = codec.FromText(value)
			case int64:
				read = codec.FromInteger(value)
			}
			if got, _ := read.(time.Time); !got.Equal(want) {
				t.Errorf("%+v stores %v as %v, and reads %v", codec, want, stored, read)
			}
		}
	}
}

func FuzzTextThatIsNoTimeIsUnchanged(f *testing.F) {
	f.Add("-0044-03-15T10:00 +0100 CET m=+1")
	f.Add("2020-13-01")
	f.Fuzz(func(t *testing.T, text string) {
		if same, isText := new(Codec).FromText(text).(string); isText {
			expect.Equal(t, same, text)
		}
	})
}
