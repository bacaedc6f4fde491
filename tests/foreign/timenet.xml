<?xml version="1.0" encoding="UTF-8"?>
<net id="0" netclass="eDSPN" xmlns="http://timenet.tu-ilmenau.de/schema/eDSPN">
  <place id="0.0" initialMarking="N" type="node"><label id="0.0.0" text="up" type="text"/></place>
  <place id="0.1" initialMarking="0" type="node"><label id="0.1.0" text="down" type="text"/></place>
  <exponentialTransition delay="life" id="0.2" preemptionPolicy="PRD" serverType="InfiniteServer" type="node">
    <label id="0.2.0" text="fail" type="text"/>
  </exponentialTransition>
  <deterministicTransition delay="d" id="0.3" preemptionPolicy="PRD" type="node">
    <label id="0.3.0" text="repair" type="text"/>
  </deterministicTransition>
  <arc fromNode="0.0" id="0.4" toNode="0.2" type="connector"><inscription id="0.4.0" text="1"/></arc>
  <arc fromNode="0.2" id="0.5" toNode="0.1" type="connector"/>
  <arc fromNode="0.1" id="0.6" toNode="0.3" type="connector"/>
  <arc fromNode="0.3" id="0.7" toNode="0.0" type="connector"/>
  <measure expression="(#down = 0)" id="0.8" name="idle" result="" type="text"/>
  <definition expression="2" id="0.9" name="N" type="text"/>
  <definition expression="4.0" id="0.10" name="life" type="text"/>
  <definition expression="2.0" id="0.11" name="d" type="text"/>
</net>
