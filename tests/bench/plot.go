package main

import (
	"bytes"
	"fmt"
	"math"
	"time"
)

// latencyPlot draws median latency against throughput, with a panel for each of syncDelays.
type latencyPlot struct {
	lines map[plotLine][]plotPoint
}

type plotLine struct {
	delay time.Duration
	store string
}

type plotPoint struct{ perSecond, milliseconds float64 }

var plotted = []struct{ store, colour string }{
	{wrappedSetup, colours["walstore"]}, {"raft-wal", colours["raft-wal"]}, {"raft-boltdb", colours["raft-boltdb"]},
}

func (p *latencyPlot) add(delay time.Duration, store string, s series) {
	if p.lines == nil {
		p.lines = make(map[plotLine][]plotPoint)
	}
	line := plotLine{delay, store}
	p.lines[line] = append(p.lines[line], plotPoint{s.rate(), s.percentile(50) / 1000})
}

// Both axes are logarithmic, and span three decades.
const (
	panelWidth, panelHeight, panelGap = 240, 240, 56
	panelTop                          = 84
	leastRate, leastLatency           = 100, 0.1
)

func plotX(perSecond float64) float64 { return panelWidth * math.Log10(perSecond/leastRate) / 3 }
func plotY(milliseconds float64) float64 {
	return panelHeight * (1 - math.Log10(milliseconds/leastLatency)/3)
}

func (p *latencyPlot) svg() []byte {
	var b bytes.Buffer
	fmt.Fprintf(&b, `<svg xmlns="http://www.w3.org/2000/svg" width="%d" height="%d" font-family="sans-serif" font-size="12">`+"\n",
		len(syncDelays)*(panelWidth+panelGap)+24, panelTop+panelHeight+48)
	b.WriteString(`<rect width="100%" height="100%" fill="#fff"/>` + "\n")
	b.WriteString(`<text x="10" y="22" font-size="15">Median latency of a commit against load, with 1, 8, 32 and 128 in flight</text>` + "\n")
	for i, l := range plotted {
		x := panelGap + 190*i
		fmt.Fprintf(&b, `<rect x="%d" y="36" width="12" height="12" fill="%s"/><text x="%d" y="46">%s</text>`+"\n", x, l.colour, x+18, l.store)
	}
	for i, delay := range syncDelays {
		fmt.Fprintf(&b, `<g transform="translate(%d %d)">`+"\n", panelGap+i*(panelWidth+panelGap), panelTop)
		p.drawPanel(&b, delay)
		b.WriteString("</g>\n")
	}
	b.WriteString("</svg>\n")
	return b.Bytes()
}

func (p *latencyPlot) drawPanel(b *bytes.Buffer, delay time.Duration) {
	fmt.Fprintf(b, `<text y="-10">%d ms added to a sync</text>`+"\n", delay.Milliseconds())
	fmt.Fprintf(b, `<text x="%d" y="%d" text-anchor="middle">commits a second</text>`+"\n", panelWidth/2, panelHeight+36)
	for decade := range 4 {
		rate, latency := leastRate*math.Pow10(decade), leastLatency*math.Pow10(decade)
		fmt.Fprintf(b, `<path d="M%.0f 0V%dM0 %.0fH%d" stroke="#ddd"/>`, plotX(rate), panelHeight, plotY(latency), panelWidth)
		fmt.Fprintf(b, `<text x="%.0f" y="%d" text-anchor="middle">%.0f</text>`, plotX(rate), panelHeight+18, rate)
		fmt.Fprintf(b, `<text x="-6" y="%.0f" text-anchor="end">%.4g ms</text>`+"\n", plotY(latency)+4, latency)
	}
	for _, l := range plotted {
		var points bytes.Buffer
		for _, point := range p.lines[plotLine{delay, l.store}] {
			x, y := plotX(point.perSecond), plotY(point.milliseconds)
			fmt.Fprintf(&points, "%.1f,%.1f ", x, y)
			fmt.Fprintf(b, `<circle cx="%.1f" cy="%.1f" r="3" fill="%s"/>`, x, y, l.colour)
		}
		fmt.Fprintf(b, `<polyline points="%s" fill="none" stroke="%s" stroke-width="2"/>`+"\n", &points, l.colour)
	}
}
